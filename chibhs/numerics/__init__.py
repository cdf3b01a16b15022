"""Numerical methods that know nothing of regression: ascent, quadrature, importance sampling and their checks."""
