"""What jaxleak finds in an observation, and what it assumes."""
