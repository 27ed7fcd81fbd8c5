"""Benchmarks. Each module that can be run says how, at its top."""
