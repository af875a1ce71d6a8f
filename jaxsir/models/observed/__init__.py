"""A compartment model with priors, and laws for what is seen of it."""
