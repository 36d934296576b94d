"""Simulating trials. Import the public names from `msengine`."""
