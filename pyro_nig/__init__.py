"""Normal inverse Gaussian distributions and mixtures for Pyro."""
