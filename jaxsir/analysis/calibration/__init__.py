"""Fitting simulated outbreaks, to test the method."""
