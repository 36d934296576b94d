"""Comparing designs: the search for a sample size, and grids of scenarios."""
