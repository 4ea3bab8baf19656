"""The Hamiltonian as a sparse matrix on a basis, and the loops that build and apply it."""
