"""Parameters and rows of probabilities that are functions of the values of causes."""

from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrisk.distributions.base import Formula, Parameter, formulas
from jaxrisk.errors import InputError, suggest
from jaxrisk.model.names import check_name, check_names, dotted
from jaxrisk.numerics.constraints import REAL
from jaxrisk.numerics.links import LINKS, check_link


class Link(Formula):
    """A parameter that depends on causes: link(parameter) = intercept + sum of slope * cause.

        Poisson(mean=Link("log", 3.0, {"unemployment": 0.12}))

    `link` is "log", "identity", "logit", "probit", "cloglog", "inverse" or "sqrt". `slopes` names
    continuous causes, or discrete ones that have `values`.
    """

    link: str
    intercept: Parameter
    slopes: Mapping[str, Parameter]

    static_fields = ("link",)

    def __post_init__(self) -> None:
        held = vars(self)
        held["link"] = check_link(self.link, "link")
        held["intercept"] = REAL.check(self.intercept, "intercept")
        held["slopes"] = _numbers_by_name(self.slopes, "slopes")
        if not self.slopes:
            raise InputError("is empty. Give a slope, even one of 0, for at least one cause.", "slopes")

    def _causes(self) -> tuple[str, ...]:
        return tuple(self.slopes)

    def _predictor(self, values: Mapping[str, Any]) -> Array:
        return jnp.asarray(self.intercept + sum(slope * values[name] for name, slope in self.slopes.items()))

    def _at(self, values: Mapping[str, Any]) -> Array:
        return LINKS[self.link].inverse(self._predictor(values))


class Derived(Formula):
    """A parameter, or a cause's row of probabilities, that is any JAX function of causes.

        Poisson(mean=Derived(lambda rate, top: top * jnp.tanh(rate / 10), ["unemployment"], {"top": 40.0}))

    `function` gets the value of each of `causes` by position, and `coefficients` by keyword. These are
    parameters of the model, with paths and derivatives, while numbers that it closes over are not. Each
    new function object is compiled anew, so define it once. A model that holds one cannot be saved.
    """

    function: Callable[..., Any]
    causes: Sequence[str]
    coefficients: Mapping[str, Parameter] = None  # type: ignore[assignment]

    static_fields = ("function", "causes")

    def __post_init__(self) -> None:
        held = vars(self)
        if not callable(self.function) or type(self.function).__hash__ is None:
            raise InputError(f"must be a hashable function, but is {self.function!r:.60}.", "function")
        held["causes"] = check_names(self.causes, "causes")
        if not self.causes:
            raise InputError("is empty. Name a cause, or give the number itself.", "causes")
        given = {} if self.coefficients is None else self.coefficients
        held["coefficients"] = _numbers_by_name(given, "coefficients")
        try:
            self._shape()
        except (TypeError, ValueError) as error:
            call = ", ".join([*self.causes, *(f"{name}=..." for name in self.coefficients)])
            reason = str(error).partition("\n")[0]
            raise InputError(
                f"cannot be traced by JAX as function({call}): {reason:.200} "
                "Take these arguments, and compute with jax.numpy (jnp.where in place of if).",
                "function",
            ) from error

    def _causes(self) -> tuple[str, ...]:
        return tuple(self.causes)

    def _shape(self) -> tuple[int, ...]:
        return tuple(jax.eval_shape(lambda: self._at(dict.fromkeys(self.causes, 1.0))).shape)

    def _at(self, values: Mapping[str, Any]) -> Array:
        arguments = (jnp.asarray(values[name], float) for name in self.causes)
        return jnp.asarray(self.function(*arguments, **self.coefficients), float)


class LinkedRow(Formula):
    """A row of probabilities with a link for every state but one, which takes the rest.

    With more than two states it is the multinomial logit: log(p_state / p_rest) is the state's predictor.
    """

    states: tuple[str, ...]
    links: Mapping[str, Link]

    static_fields = ("states",)

    def __post_init__(self) -> None:
        for state, link in self.links.items():
            if state not in self.states:
                raise InputError(
                    f"is not a state of this cause. {suggest(state, self.states)}", dotted(state)
                )
            if not isinstance(link, Link):
                raise InputError(
                    f"must be a link, but is {link!r:.60}. Give fixed probabilities as one list, "
                    "in the order of the states.",
                    dotted(state),
                )
            if len(self.states) > 2 and link.link != "logit":
                raise InputError(
                    f'must be "logit" for a cause of more than two states, but is {link.link!r}.',
                    dotted(state, "link"),
                )
        if not self.links or len(self.links) != len(self.states) - 1:
            raise InputError(
                f"needs a link for all but one of the states ({', '.join(self.states)}), "
                f"but has {len(self.links)}. The state that is left out takes the rest."
            )
        vars(self)["links"] = OrderedDict(
            (name, self.links[name]) for name in self.states if name in self.links
        )

    def _causes(self) -> tuple[str, ...]:
        return linked_causes(self.links)

    def _shape(self) -> tuple[int, ...]:
        return (len(self.states),)

    def _at(self, values: Mapping[str, Any]) -> Array:
        predictors = {state: link._predictor(values) for state, link in self.links.items()}
        if len(self.states) > 2:
            return jax.nn.softmax(jnp.array([predictors.get(state, 0.0) for state in self.states]))
        ((linked, predictor),) = predictors.items()
        function = LINKS[self.links[linked].link]
        probability = function.inverse(predictor)
        rest = 1 - probability if function.complement is None else function.complement(predictor)
        return jnp.stack([probability if state == linked else rest for state in self.states])


def linked_causes(node: Any) -> tuple[str, ...]:
    """The causes whose values are used anywhere inside a distribution, a row, a cause or a cell."""
    return tuple(dict.fromkeys(name for formula in formulas(node) for name in formula._causes()))


def resolve(node: Any, values: Mapping[str, Any]) -> Any:
    """The node with each link replaced by its value, given one number for each of its `linked_causes`.

    It may be traced. Nothing is checked or clipped, so a parameter may come out of its range.
    """
    return jax.tree.map(
        lambda part: part._at(values) if isinstance(part, Formula) else part,
        node,
        is_leaf=lambda part: isinstance(part, Formula),
    )


def _numbers_by_name(numbers: Any, path: str) -> OrderedDict[str, Any]:
    if not isinstance(numbers, Mapping):
        raise InputError(f"must give a number for each name, but is {numbers!r:.60}.", path)
    return OrderedDict(
        (check_name(name, path), REAL.check(number, dotted(path, name))) for name, number in numbers.items()
    )
