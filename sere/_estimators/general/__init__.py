"""The limit and its correction beyond the paper's model (docs/model.md)."""
