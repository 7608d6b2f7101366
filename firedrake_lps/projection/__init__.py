"""Patches, fluctuation operators, LPS terms and their assembly."""
