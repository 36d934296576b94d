"""From hazards to probabilities and paths."""
