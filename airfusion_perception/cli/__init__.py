"""The commands and their settings. Only this package knows Hydra."""
