"""The Zarr store: its layout, and the one process that writes it."""
