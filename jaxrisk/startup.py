"""The import of JAX, which is most of the time that a short command takes."""

import gc
import os
import signal
import sys
import threading


def import_jax() -> None:
    """Import JAX and turn on its 64-bit mode."""
    # A command has nothing to clean up yet, so Ctrl-C may end it at once, without a traceback.
    abrupt = _is_the_command() and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    collects = gc.isenabled()
    gc.disable()  # Importing makes no garbage, and the search for some takes a fifth of its time.
    if abrupt:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        import jax

        jax.config.update("jax_enable_x64", True)
    finally:
        if abrupt:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        if collects:
            gc.enable()


def _is_the_command() -> bool:
    program = os.path.splitext(os.path.basename(sys.argv[0]))[0] if sys.argv else ""
    return program == "jaxrisk" and threading.current_thread() is threading.main_thread()
