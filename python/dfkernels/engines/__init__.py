"""What takes a batch through the layers, to train or to score: on kernels, or in stock PyTorch."""
