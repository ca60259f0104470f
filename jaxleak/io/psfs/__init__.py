"""The built-in PSFs, and PSF files."""
