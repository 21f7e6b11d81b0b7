"""Measurements behind the figures in docs/. Run them through the Makefile, on an idle machine."""
