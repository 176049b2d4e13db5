"""Guarded arithmetic, special functions, root finding, and the base of every pytree."""
