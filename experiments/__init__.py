"""Studies and benchmarks. They use only the public names of jaxsir."""
