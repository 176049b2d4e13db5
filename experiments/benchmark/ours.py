"""jaxrisk's side, through its public names. Each function sets up, and returns the work to time."""

import functools
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import tomli_w

import jaxrisk
from experiments.benchmark import inputs
from experiments.benchmark.inputs import LEVEL
from jaxrisk import Cause, Cell, Conditional, Gamma, LogNormal, Poisson, Portfolio

Work = Callable[[], Any]


def _bank(copies: int) -> Portfolio:
    """Each copy of the cells has its own means and scales, so that no work can be shared."""
    bank, cells = jaxrisk.load_model(inputs.BANK), {}
    values = jaxrisk.parameters(bank)
    own = {path: value for path, value in values.items() if path.endswith((".mean", ".scale", ".mu"))}
    for copy in range(copies):
        other = jaxrisk.with_parameters(bank, {path: value * (1 + copy / 100) for path, value in own.items()})
        cells |= {f"{name}_{copy}": cell for name, cell in other.cells.items()}
    return bank if copies == 1 else Portfolio(cells, bank.causes)


def _chain(length: int) -> Portfolio:
    states, cells = ["calm", "stressed"], {}
    causes, rows = (
        {"c0": Cause(states, inputs.CHAIN_START)},
        dict(zip(states, inputs.CHAIN_STEP, strict=True)),
    )
    causes |= {f"c{at}": Cause(states, parents=[f"c{at - 1}"], when=rows) for at in range(1, length)}
    for at in range(length):
        means, shape = inputs.chain_cell(at)
        counts = Conditional([f"c{at}"], dict(zip(states, map(Poisson, means), strict=True)))
        cells[f"cell_{at}"] = Cell(counts, Gamma(float(shape), 1.0))
    return Portfolio(cells, causes)


def _model(kind: str, size: int) -> Any:
    return (
        Cell(Poisson(100.0), LogNormal(0.0, 2.0))
        if kind == "cell"
        else {"bank": _bank, "chain": _chain}[kind](size)
    )


def _capital(model: Any, **options: Any) -> jax.Array:
    return jaxrisk.aggregate(model, **options).value_at_risk(LEVEL)


def capital(kind: str, size: int, jit: bool, grid: tuple[float, int] | None = None) -> Work:
    model, options = _model(kind, size), {"grid": jaxrisk.Grid(*grid)} if grid else {}
    if not jit:
        return functools.partial(_capital, model, **options)
    # The model is an argument, since the compiler would fold a constant one into its answer.
    model, options = jax.device_put((model, options))
    return functools.partial(jax.jit(_capital), model, **options)


def of_model(tables: dict[str, Any]) -> Work:
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "model.toml")
        file.write_text(tomli_w.dumps({"format": 1} | tables))
        model = jaxrisk.load_model(file)
    return functools.partial(_capital, model, levels=[LEVEL])


def joined(kind: str, count: int) -> Work:
    """Its figure comes with the error that it states."""
    model = of_model(inputs.joined(kind, count)).args[0]

    def work() -> list[jax.Array]:
        total = jaxrisk.aggregate(model, levels=[LEVEL])
        return [total.value_at_risk(LEVEL), total.relative_error(LEVEL)]

    return work


def on_fine_grid(kind: str, size: int, points: int) -> Work:
    return functools.partial(_capital, _model(kind, size), levels=[LEVEL], points=points)


def gradient(kind: str) -> Work:
    """Its figure is VaR by Euler's theorem, from the derivatives in every loss's scale, to check them."""
    model = _model(kind, 1)
    values, both = jaxrisk.parameters(model), jax.jit(jax.value_and_grad(_capital))
    model = jax.device_put(model)

    def figure(gradient: Any) -> list[float]:
        slopes = jaxrisk.parameters(gradient)
        scales = sum(slopes[path] * values[path] for path in values if path.endswith(".scale"))
        return [scales + sum(slopes[path] for path in values if path.endswith(".mu")), len(values)]

    return lambda: functools.partial(figure, jax.block_until_ready(both(model))[1])


def regression(file: str | None, copies: int, text: bool = False) -> Work:
    frame = inputs.policies(file, copies, text)
    formula = "numclaims ~ veh_value + " + " + ".join(f"factor({name})" for name in inputs.FACTORS)
    return lambda: jaxrisk.regress(frame, frequency=formula, exposure="exposure").parameters


def bootstrap(replicates: int) -> Work:
    import pandas as pd

    columns, draws = inputs.quarters(replicates)
    fit = jaxrisk.regress(pd.DataFrame(columns), frequency="count ~ unemployment + growth")
    refit = jax.jit(jax.vmap(lambda weights: fit.data.replace(weights=weights).maximize(fit.parameters)))
    return lambda: jax.block_until_ready(refit(np.asarray(draws, float))).position
