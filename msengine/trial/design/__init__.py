"""A trial spec resolved into arms, strata, visits and analyses."""
