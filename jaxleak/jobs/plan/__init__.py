"""The errors that an observation would give, before it is made."""
