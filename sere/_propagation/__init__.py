"""Large-scale gains: path loss and shadowing, block by block."""
