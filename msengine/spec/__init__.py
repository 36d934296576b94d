"""Specs: YAML reading and validation. Import the public names from `msengine`."""
