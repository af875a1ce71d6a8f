"""Observed cases, and where they come from. Import the public names from `jaxsir`."""
