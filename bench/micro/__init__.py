"""``pytest bench`` runs these benchmarks of single kernels."""
