"""The Markov chain moves of which a sweep is made. Each leaves the posterior invariant."""
