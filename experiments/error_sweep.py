"""Is `relative_error` honest? Seeded random models against a gridless Laplace inversion.

python -m experiments.error_sweep [--seed 0] [--models 400]
"""

import argparse
import tempfile
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomli_w

import jaxrisk
from experiments.laplace_oracle import solve
from experiments.random_models import named_cases

# Where the oracle itself is less sure than this, it cannot judge.
ORACLE_LIMIT = 1e-7
REFUSED = 1e-2  # Above this estimate there is no figure.


class Comparison(NamedTuple):
    """Relative errors at one level: the gap to the oracle, jaxrisk's estimate, and the oracle's own."""

    gap: float
    estimate: float
    oracle: float


def compare(specification: dict[str, Any], levels: list[float]) -> list[Comparison]:
    """One model, through its file, with no options but the level."""
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "model.toml")
        file.write_text(tomli_w.dumps(specification))
        model = jaxrisk.load_model(file)
    found = []
    for exact in solve(specification, levels)["levels"]:
        level = exact["level"]
        if exact["relative_error"] <= ORACLE_LIMIT:
            total = jaxrisk.aggregate(model, levels=[level])
            estimate, gap = float(total.relative_error(level)), 0.0
            for name in ("value_at_risk", "expected_shortfall") if estimate <= REFUSED else ():
                ours = getattr(total, name)(level)
                gap = max(gap, 0.0 if ours == exact[name] else float(abs(ours / exact[name] - 1)))
            found.append(Comparison(gap, estimate, exact["relative_error"]))
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--models", type=int, default=400)
    options = parser.parse_args()
    warnings.simplefilter("ignore", jaxrisk.AccuracyWarning)
    results: dict[str, list[Comparison]] = {}
    for name, specification, levels in named_cases(options.seed, options.models):
        results.setdefault(name, []).extend(compare(specification, levels))
    results["all"] = [row for rows in results.values() for row in rows]
    print(
        f"{'structure':36}{'levels':>7}{'median':>9}{'worst':>9}{'estimate':>10}{'warned':>8}{'exceeded':>10}"
    )
    for name, rows in results.items():
        gap, estimate, oracle = np.array(rows).T
        print(
            f"{name:36}{len(rows):7}{np.median(gap):9.0e}{gap.max():9.0e}{estimate.max():10.0e}"
            f"{np.sum(estimate > 1e-6):8}{np.sum(gap > estimate + oracle):10}"
        )


if __name__ == "__main__":
    main()
