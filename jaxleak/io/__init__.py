"""Every file format: readers validate, and return plain arrays."""
