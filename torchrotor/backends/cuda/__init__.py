"""Triton kernels for CUDA devices. With TRITON_INTERPRET=1 they run on the CPU."""
