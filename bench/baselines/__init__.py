"""These are the stock PyTorch programs that the benchmarks compare with."""
