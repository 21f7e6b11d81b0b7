"""One module per command, each with `main(options)` that returns the exit status."""
