"""Chains that score every term at once, for searches of many terms."""
