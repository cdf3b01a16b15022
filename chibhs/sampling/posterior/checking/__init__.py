"""The parts of the posterior predictive check: one module for each kind of response, and what they share."""
