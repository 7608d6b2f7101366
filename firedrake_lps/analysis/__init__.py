"""Eigenmodes and adjoints, which share the exact derivative of a form."""
