"""Whole operations for a caller that rates many networks, and gathers the warnings itself."""
