"""Processor seconds for `average` on large spaces of subsets, with compilation.

Run: python experiments/averaging_speed.py
"""

import time

import numpy as np

import jaxrisk

# The family, the number of external losses, and whether the two sources have thresholds.
CASES = (
    ("lognormal", 22, False),
    ("lognormal", 22, True),
    ("weibull", 14, True),
    ("lognormal", 1000, True),
    ("weibull", 1000, True),
)

if __name__ == "__main__":
    random = np.random.default_rng(0)
    ours, theirs = random.lognormal(0, 1.5, 60), random.lognormal(0.5, 1.5, 4000)
    for family, size, truncated in CASES:
        low, high = (0.5, 1.0) if truncated else (0.0, 0.0)
        losses = ours[ours > low], theirs[theirs > high][:size]
        began = time.process_time()
        result = jaxrisk.average(*losses, family=family, threshold=low, external_threshold=high)
        seconds = time.process_time() - began
        check = result.families[family].convergence
        mixing = f", R-hat {check.r_hat:.3f}, {check.effective_draws:,.0f} effective draws" if check else ""
        print(f"{family}, {size}, thresholds {low} and {high}: {result.method} in {seconds:.1f} s{mixing}")
