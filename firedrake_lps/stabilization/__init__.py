"""One file for each stabilization method, and the rules for their parameters."""
