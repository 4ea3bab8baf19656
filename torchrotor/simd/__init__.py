"""What the fused CPU kernels of every layer are written in: a vector type for numba, and its tools."""
