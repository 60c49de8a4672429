"""`python -m mlquad`, the same as the `mlquad` command."""

from mlquad.cli.commands import main

if __name__ == "__main__":
    main()
