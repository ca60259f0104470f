"""Event lists, the files beside them, and the cuts on them."""
