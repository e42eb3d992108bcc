"""Gaussian invariant MCMC as PyMC step methods."""
