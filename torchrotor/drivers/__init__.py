"""Methods that put the layers together: training, measuring, diffusion Monte Carlo and time evolution."""
