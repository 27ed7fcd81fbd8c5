"""Holds the benchmarks of users' own models and rules."""
