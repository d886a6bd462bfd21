"""The pose of a calibrated camera."""
