"""Compiled kernels: arrays in, arrays out, one algorithm a file, no GIL in the loops."""
