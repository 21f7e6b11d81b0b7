"""The paper's model, where each subnetwork precodes alone: the fast path."""
