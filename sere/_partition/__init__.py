"""The search for the best split of a network into subnetworks."""
