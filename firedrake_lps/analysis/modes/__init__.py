"""Linear stability."""
