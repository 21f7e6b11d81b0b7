"""Reading and checking a store. Nothing here writes."""
