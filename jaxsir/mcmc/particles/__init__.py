"""Particle MCMC: the kernel, and how its proposal is learnt."""
