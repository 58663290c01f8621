"""Synthetic feeders, devices and sites that the tests and the benchmarks share."""
