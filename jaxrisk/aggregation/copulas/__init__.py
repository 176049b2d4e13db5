"""Cells that a copula joins, as blocks: with one factor by quadrature, and with a full matrix by sampling."""
