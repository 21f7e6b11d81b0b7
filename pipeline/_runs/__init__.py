"""Finding and opening a run's folder: its saved request, its inputs and its networks."""
