"""What is modelled. Import the public names from `jaxsir`."""
