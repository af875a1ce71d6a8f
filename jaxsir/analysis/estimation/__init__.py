"""Point estimates, by maximum likelihood or the posterior's mode."""
