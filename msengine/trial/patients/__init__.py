"""A design's patients: sampled, exported, and the curves that they follow."""
