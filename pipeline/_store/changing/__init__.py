"""Creating, growing, mending, filling and merging a store, under its lock."""
