"""The Gibbs sweep, and what it needs."""
