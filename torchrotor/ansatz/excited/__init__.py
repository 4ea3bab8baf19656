"""The functions u that make excited states u·ψ₀ out of a ground state ψ₀."""
