"""A configuration with its files and functions loaded, and checked."""
