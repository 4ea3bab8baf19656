"""Variational Monte Carlo in a Lightning loop. No other driver imports Lightning."""
