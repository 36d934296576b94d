"""Fitting a spec, and the fitted model. Import the public names from `msengine`."""
