"""The deterministic estimators' mathematics. `_methods.estimators` makes methods of them."""
