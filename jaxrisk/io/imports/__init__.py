"""Models from what a firm already has: a scenario register, an event loss table, a Bayesian network."""
