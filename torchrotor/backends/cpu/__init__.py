"""The numba back end. Its kernels are compiled on first use, and cached on disk."""
