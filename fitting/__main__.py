"""`python -m fitting` is the `jaxorb` command."""

from fitting.cli.main import main

if __name__ == "__main__":
    main()
