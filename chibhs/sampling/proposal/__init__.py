"""A density that is fitted to the posterior, for jumps between modes and for the bridge."""
