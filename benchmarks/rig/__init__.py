"""Supplies both the benchmarks and the tests with made-up CDMs, real CDMs and processes."""
