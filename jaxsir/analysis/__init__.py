"""Fitting, and judging a fit. Import the public names from `jaxsir`."""
