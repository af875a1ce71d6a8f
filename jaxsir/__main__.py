"""`python -m jaxsir` is the `jaxsir` command."""

from jaxsir.cli.main import main

main()
