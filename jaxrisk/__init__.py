"""Capital figures from loss models, with their error and derivatives.

Importing jaxrisk turns on JAX's 64-bit mode, its only side effect: in 32 bits a 0.999 quantile is
wrong in its second digit. `__init__.pyi` lists the public names; the subpackages are private.
"""

import lazy_loader

from jaxrisk.startup import import_jax

__version__ = "0.3.0"

import_jax()
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
__all__.remove("estimation")  # It is listed only so that `jaxrisk.estimation.sums` needs no import.
