"""From patients to data cuts, test statistics, boundaries and decisions."""
