"""Model files and fit files: reading them, writing them, and the examples that come with the package."""

from jaxrisk.io.examples import example, example_text
from jaxrisk.io.fits import load_fit, save_fit
from jaxrisk.io.reading import load_model
from jaxrisk.io.writing import save_model

__all__ = ["example", "example_text", "load_fit", "load_model", "save_fit", "save_model"]
