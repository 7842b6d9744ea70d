"""Compilation of kernels with numba: the decorators, the disk cache and SIMD operations."""
