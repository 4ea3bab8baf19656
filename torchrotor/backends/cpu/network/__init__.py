"""Kernels for the deep ansatz, in float32."""
