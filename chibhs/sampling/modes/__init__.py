"""The search for modes that the chains would miss, by least squares and robust fits."""
