"""What a command and a Python call share: settings, model, frames and output folder."""
