"""The peers' side. Each function is named after the package that it needs, and returns the work to time."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from experiments.benchmark import inputs
from experiments.benchmark.inputs import LEVEL

Work = Callable[[], Any]

# A loss above the quantile matters only by being there, so the peers' severities may end just past it. The
# total's grid is then about the shortest on which what wraps around stays harmless.
_LARGEST_LOSS, _LENGTH = 6000, 13_000


def _interpolated(masses: Any, step: float) -> float:
    """The quantile with each point's mass spread over its bucket."""
    return np.interp(LEVEL, np.cumsum(masses), (np.arange(len(masses)) + 0.5) * step)


def prospicio_default() -> Work:
    from prospicio.aggregate import fft_auto
    from prospicio.distributions import Lognormal, Poisson

    return lambda: fft_auto(Poisson(100.0), Lognormal(0.0, 2.0))[0].quantile(LEVEL)


def prospicio_on_grid(points: int, interpolate: bool) -> Work:
    from prospicio.aggregate import fft
    from prospicio.distributions import Grid, Lognormal, Poisson

    # Matching the mean is far more accurate on a coarse grid. On a fine one rounding will do, and is quicker.
    step, discretize = (
        (_LENGTH / points, Grid.local_moment) if interpolate else (16_000 / points, Grid.rounding)
    )

    def work() -> float:
        losses = discretize(Lognormal(0.0, 2.0), step, int(_LARGEST_LOSS / step))[0]
        total = fft(Poisson(100.0), losses, points)[0]
        return _interpolated(total.probs, step) if interpolate else total.quantile(LEVEL)

    return work


def aggregate_cell(log2: int | None = None) -> Work:
    from aggregate import build

    warnings.simplefilter("ignore")
    # It pads the grid itself. Normalising would move the tail beyond the grid into the body.
    options = {} if log2 is None else {"log2": log2, "bs": 2.0 ** (13 - log2), "normalize": False}
    return lambda: build("agg Cell 100 claims sev lognorm 2 poisson", **options).q(LEVEL)


def gemact_on_grid(points: int) -> Work:
    from gemact.lossmodel import Frequency, LossModel, Severity

    step = _LENGTH / points

    def work() -> float:
        total = LossModel(
            frequency=Frequency(dist="poisson", par={"mu": 100}),
            severity=Severity(dist="lognormal", par={"shape": 2, "scale": 1}),
            aggr_loss_dist_method="fft",
            sev_discr_method="localmoments",
            sev_discr_step=step,
            n_sev_discr_nodes=points // 2,
            n_aggr_dist_nodes=points,
            tilt=True,
            tilt_value=10 / points,
        ).dist[0]
        return np.interp(LEVEL, total.cumprobs, total.nodes + step / 2)

    return work


def fft_pair(points: int) -> Work:
    from scipy import fft

    masses = np.random.default_rng(0).random(points)
    return lambda: fft.irfft(fft.rfft(masses))[0]


def glum_regression(file: str | None, copies: int, tolerance: float | None = None) -> Work:
    from glum import GeneralizedLinearRegressor

    frame = inputs.policies(file, copies)

    def work() -> np.ndarray:
        model = GeneralizedLinearRegressor(
            family="poisson", alpha=0, drop_first=True, solver="irls-ls", gradient_tol=tolerance
        )
        model.fit(frame[["veh_value", *inputs.FACTORS]], frame["numclaims"], offset=np.log(frame["exposure"]))
        return np.r_[model.intercept_, model.coef_]

    return work


def statsmodels_regression(file: str | None, copies: int) -> Work:
    import pandas as pd
    import statsmodels.api as sm

    frame = inputs.policies(file, copies)

    def work() -> np.ndarray:
        columns = pd.get_dummies(frame[["veh_value", *inputs.FACTORS]], drop_first=True, dtype=float)
        rows = np.column_stack([np.ones(len(frame)), columns])
        model = sm.Poisson(frame["numclaims"].to_numpy(), rows, exposure=frame["exposure"].to_numpy())
        return model.fit(disp=False, tol=1e-10).params

    return work


def statsmodels_bootstrap(replicates: int) -> Work:
    """`Poisson` is quicker than `GLM`. It starts from the full fit, and skips the covariance."""
    import statsmodels.api as sm

    columns, draws = inputs.quarters(replicates)
    count = columns.pop("count")
    rows = np.column_stack([np.ones(len(count)), *columns.values()])
    options = {"start_params": sm.Poisson(count, rows).fit(disp=False).params, "skip_hessian": True}
    samples = [np.repeat(np.arange(len(count)), times) for times in draws]
    return lambda: [
        sm.Poisson(count[at], rows[at], check_rank=False).fit(disp=False, **options).params for at in samples
    ]
