"""The leakage of a source, without an observation."""
