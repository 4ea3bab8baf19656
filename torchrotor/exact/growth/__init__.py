"""Choosing a basis: the first states, the next ones to take in, and the error that is left."""
