"""Capital figures from loss models, with their error and derivatives.

Importing jaxrisk turns on JAX's 64-bit mode, its only side effect: in 32 bits a 0.999 quantile is
wrong in its second digit.
"""

import jax

__version__ = "0.1.0"

jax.config.update("jax_enable_x64", True)
