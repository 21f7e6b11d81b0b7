"""Tables and the report. All of it reads a Dataset, and knows nothing of the sweep."""
