"""Holds the benchmarks of learning on a device."""
