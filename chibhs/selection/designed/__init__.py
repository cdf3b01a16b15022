"""What `ttest` and `anova` add to a comparison and to a search."""
