"""Bayesian model comparison for shrinkage regression."""
