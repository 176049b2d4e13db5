"""Bayesian model averaging of a severity over subsets of external losses.

The source is Cohen-Cole and Prono, "Loss Distribution Estimation, External Data and Model Averaging" (2007),
whose equations the modules cite.
"""
