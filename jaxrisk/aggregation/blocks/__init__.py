"""Cells whose totals are not independent given the causes, so that their sum has a transform of its own."""
