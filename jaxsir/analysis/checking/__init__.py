"""Posterior-predictive checks of any fitted model."""
