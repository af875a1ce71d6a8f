"""What jaxsir gives a user, one product a folder. Import the public names from `jaxsir`."""
