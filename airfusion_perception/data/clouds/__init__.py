"""Point clouds: their file formats, their intensity scale and their ground plane."""
