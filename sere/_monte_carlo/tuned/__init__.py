"""The stages from fading to effective gains as kernels. Each can take an array in its place."""
