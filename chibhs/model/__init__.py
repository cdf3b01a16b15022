"""Priors, likelihoods and the model that joins them."""
