"""Chooses tiles, binds kernels to their arguments, and launches them on a GPU."""
