"""OpenCOOD, spconv and Open3D. Each module is imported only when it is asked for."""
