"""The keywords, and the pilots, serving, directions, weights and power of either link."""
