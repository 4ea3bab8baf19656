"""Fused CPU kernels, compiled by numba on first use and cached on disk.

Each has a twin in plain torch that serves every device, and the tests hold the two together.
"""
