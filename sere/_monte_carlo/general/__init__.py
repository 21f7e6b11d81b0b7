"""Exact simulation beyond the paper's model (docs/model.md)."""
