"""What the files of a store are: its folder, layout, arrays and records."""
