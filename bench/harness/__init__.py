"""The benchmarks share these workloads, timers and reports."""
