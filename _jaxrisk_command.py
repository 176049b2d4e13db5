"""Where the `jaxrisk` command begins. It is outside the package, to run before JAX is imported."""

import gc
import signal


def main() -> None:
    """Import the command line, which takes over a second, and run it."""
    gc.disable()  # Importing makes no garbage, and the search for some takes a fifth of its time.
    # There is nothing to clean up yet, so Ctrl-C may end the process at once, without a traceback.
    interruptible = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if interruptible:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    from jaxrisk import cli

    if interruptible:
        signal.signal(signal.SIGINT, signal.default_int_handler)
    cli.main()


if __name__ == "__main__":
    main()
