"""What all schemes share: their input, their result, their base classes and voxel selection."""
