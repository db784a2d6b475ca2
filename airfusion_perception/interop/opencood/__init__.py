"""The networks and checkpoint folders of OpenCOOD and the projects derived from it."""
