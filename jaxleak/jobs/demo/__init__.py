"""A whole analysis of a simulated nebula."""
