"""Methods that put the layers together: variational Monte Carlo in a Lightning loop."""
