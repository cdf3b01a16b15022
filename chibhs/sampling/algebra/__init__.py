"""The linear algebra of Gaussian conditionals, for many chains at once."""
