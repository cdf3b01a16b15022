"""A Gaussian stand-in for a likelihood of many rows, and the few passes over those rows that correct it."""
