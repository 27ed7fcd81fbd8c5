"""Holds the benchmarks. Each module at this level is a command, and says how to run it."""
