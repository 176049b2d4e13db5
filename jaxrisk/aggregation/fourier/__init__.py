"""From the transform T(s) to figures: the choice of a grid, the inversion, risk measures and posteriors."""
