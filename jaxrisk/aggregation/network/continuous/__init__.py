"""Continuous causes, replaced by quadrature nodes so that they can be summed out like discrete ones."""
