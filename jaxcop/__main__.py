"""python -m jaxcop."""

from jaxcop.cli.app import main

if __name__ == "__main__":
    main()
