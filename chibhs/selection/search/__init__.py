"""Which terms belong in the model: a posterior over the subsets of one formula."""
