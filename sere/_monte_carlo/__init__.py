"""Simulation of the model. `plain` specifies it, and `tuned` and `clustered` make it fast."""
