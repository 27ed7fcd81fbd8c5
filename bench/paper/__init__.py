"""Repeats the experiments of Wu et al., arXiv:2408.14925."""
