"""Simulating many trials, and summing them up."""
