"""What a validator needs to repeat a run: the files, their hashes, the settings and the versions."""

import datetime
import hashlib
import platform
import sys
from collections.abc import Sequence
from importlib import metadata

import jax

from jaxrisk.errors import InputError
from jaxrisk.io.writing import format_model
from jaxrisk.model import Model
from jaxrisk.presentation.blocks import Table
from jaxrisk.reporting.document import Block, Listing, Paragraph, Section
from jaxrisk.reporting.origin import Origin

_LIBRARIES = ("jax", "jaxlib", "numpy", "scipy", "optax", "pandas", "formulaic", "matplotlib")


def stamp() -> str:
    """What wrote the report, and when."""
    return f"jaxrisk {_version()}, {datetime.datetime.now(datetime.UTC):%Y-%m-%d %H:%M} UTC"


def record_sections(
    origin: Origin, model: Model | None, settings: Sequence[tuple[str, str]] = ()
) -> list[Section]:
    """The last sections of a report: the record of the run, and the model's text if there is a model."""
    rows = [(f"SHA-256 of {name}", digest) for name, digest in origin.files]
    rows += [(f"SHA-256 of {name}, as written", digest) for name, digest in origin.written]
    listing: list[Block] = []
    if model is not None and origin.text is not None:
        listing = [Listing(origin.text)]
    elif model is not None:
        try:
            text = format_model(model)
        except InputError as error:
            listing = [Paragraph(str(error), "absent", "The model has no text, and so no hash.")]
        else:
            rows.append(("SHA-256 of the model's text", hashlib.sha256(text.encode()).hexdigest()))
            listing = [Paragraph("As save_model writes it, in UTF-8.", "small"), Listing(text)]
    rows += [("Command", origin.command)] if origin.command else []
    libraries = ", ".join(f"{name} {metadata.version(name)}" for name in _LIBRARIES)
    machine = f"{platform.system()} {platform.machine()}, {jax.default_backend().upper()}, 64-bit arithmetic"
    rows += [
        *settings,
        ("Versions", f"jaxrisk {_version()}, Python {platform.python_version()}, {libraries}"),
        ("Machine", machine),
    ]
    record = Section("Record of the run", [Table((), rows, names=2, style="record")])
    return [record, *([Section("The model's text", listing)] if listing else [])]


def _version() -> str:
    # The package imports this module, so it cannot be imported here.
    return sys.modules["jaxrisk"].__version__
