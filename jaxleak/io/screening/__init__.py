"""The times that are unfit for use: those of lost aspect, and those of background flares."""
