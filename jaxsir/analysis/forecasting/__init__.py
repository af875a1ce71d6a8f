"""Forecasts from any fitted model."""
