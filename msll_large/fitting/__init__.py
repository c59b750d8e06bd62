"""Whole fits: the starts that are tried, and the search from each."""
