"""Holds the blocks of Triton code that kernels share."""
