"""Where the `jaxrisk` command begins. `python -m jaxrisk` is the same command."""

import gc


def main() -> None:
    """Import the command line, and run it."""
    gc.disable()  # Importing makes no garbage. The command line turns the collector on again.
    try:
        from jaxrisk import cli
    except KeyboardInterrupt:
        raise SystemExit(130) from None  # What a shell reports for Ctrl-C.
    cli.main()


if __name__ == "__main__":
    main()
