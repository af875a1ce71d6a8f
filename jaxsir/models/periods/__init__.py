"""Infectious and latent periods, as NumPyro distributions."""
