"""From a spec and an event history to hazards, with their uncertainty."""
