"""Runs and inspects the kernels without a GPU. A run on a GPU imports none of this."""
