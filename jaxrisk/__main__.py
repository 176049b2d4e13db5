"""`python -m jaxrisk` is the `jaxrisk` command."""

from jaxrisk.cli import main

if __name__ == "__main__":
    main()
