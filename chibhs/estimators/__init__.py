"""Estimators of the log evidence of one model."""
