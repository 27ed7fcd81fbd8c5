"""Holds the kernels. Each does one job, and its launcher follows it."""
