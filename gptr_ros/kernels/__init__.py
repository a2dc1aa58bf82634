"""Compiling, caching and warming the Numba kernels, and what they need of the processor."""
