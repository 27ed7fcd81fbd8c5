"""Engines take a batch through the layers, on the fused kernels or in stock PyTorch."""
