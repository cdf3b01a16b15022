"""Vectorised random variates that NumPy lacks, or gets wrong far out."""
