"""Chosen parameters of a model, fitted to what experts say or to observed totals."""
