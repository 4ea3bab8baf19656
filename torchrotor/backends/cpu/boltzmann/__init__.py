"""Kernels for a BoltzmannForm: the RBM, the Jastrow state and their products."""
