"""Intensity images and exposure maps."""
