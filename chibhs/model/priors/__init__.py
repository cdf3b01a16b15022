"""Priors on the slopes, the intercept and the noise."""
