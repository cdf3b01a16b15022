"""The moves of the sweep. Each leaves the posterior unchanged."""
