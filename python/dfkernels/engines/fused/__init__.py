"""This engine trains a network on the fused kernels."""
