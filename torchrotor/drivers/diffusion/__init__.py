"""Diffusion Monte Carlo: the walk, its statistics, and the call that runs both."""
