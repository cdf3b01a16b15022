"""The evidences of many subsets from one set of draws of the scales."""
