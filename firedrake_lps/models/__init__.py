"""One file for each equation: physics only."""
