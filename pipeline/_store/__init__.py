"""The Zarr store: its layout, its journal, and the one process that writes it."""
