"""Checks and times the kernels on a GPU, and writes a report to send us."""
