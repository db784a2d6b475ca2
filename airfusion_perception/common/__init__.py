"""What every layer needs: errors, settings, files, seeds, devices and ranks."""
