"""Formulas: parsing, evaluation, and the design matrices of subjects and profiles."""
