"""The functions and classes that `airfusion_perception` exports. The commands call them too."""
