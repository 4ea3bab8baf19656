"""The solve of SR as CPU kernels, in float32: a Gram matrix, its Cholesky factor, and refinement."""
