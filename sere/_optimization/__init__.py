"""Tuning α and power by the gradients of SERE's rates."""
