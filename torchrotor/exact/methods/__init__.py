"""One file for each method of `solve`, and one for `evolve_exact`."""
