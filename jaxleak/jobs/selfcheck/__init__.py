"""A check of the device against the CPU."""
