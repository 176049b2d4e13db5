"""Regression of counts and totals on covariates, after "The Randomly Stopped Sums (RSS) Model", section 1.1.

A row's total is S = X_1 + ... + X_N, with g(E N / exposure) = u'beta and h(E X) = v'gamma for links g and h.
"""
