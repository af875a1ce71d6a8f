"""Exact simulators. Import the public names from `jaxsir`."""
