"""What the CPU kernels are written in: a vector type for numba, and its tools. The exact solvers use them too."""
