"""The registry of cases. One name may stand for several kinds of model of the same plant."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar, overload

import pandas as pd

from sosc_pyomo.errors import InputError, listing, require_choice
from sosc_pyomo.plants.steady_state import SteadyStatePlant

_Plant = TypeVar("_Plant")
_Options = ParamSpec("_Options")
_cases: dict[str, dict[type, tuple[str, Callable[..., Any]]]] = {}


def case(
    name: str, kind: type[_Plant], description: str
) -> Callable[[Callable[_Options, _Plant]], Callable[_Options, _Plant]]:
    """Register a plant of your own as a case, so that `load`, `names` and `table` know it.

    Parameters
    ----------
    name
        The case's name. One case may have a model of each kind; a second one of the same kind replaces the
        first.
    kind
        The class of the model, such as `sp.SteadyStatePlant`.
    description
        One line, for `table()`.

    Returns
    -------
    Callable
        A decorator for the function that builds the model, given no arguments.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> @sp.casestudies.case("tank", sp.SteadyStatePlant, "One input, and two ways to measure it")
    ... def tank():
    ...     return sp.SteadyStatePlant(Gy=[[1], [2]], F=[[1], [0.1]], Juu=1, Wd=1, Wn=0.1)
    >>> sp.casestudies.load("tank").ny
    2
    """
    if not isinstance(name, str) or not isinstance(kind, type):
        raise InputError('A case needs a name and a class, as in @case("mine", sp.SteadyStatePlant, "...").')

    def add(build: Callable[_Options, _Plant]) -> Callable[_Options, _Plant]:
        _cases.setdefault(name, {})[kind] = (description, build)
        return build

    return add


def names(kind: type | None = None) -> list[str]:
    """The cases, or those that have a model of this kind.

    Parameters
    ----------
    kind
        A class of plant, such as `sp.DynamicPlant`.

    Returns
    -------
    list of str
        The names that `load` takes.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> "evaporator" in sp.casestudies.names(sp.NonlinearPlant)
    True
    """
    return sorted(name for name, models in _cases.items() if kind is None or kind in models)


def kinds(name: str) -> list[type]:
    """The kinds of model that a case has.

    Parameters
    ----------
    name
        The case's name.

    Returns
    -------
    list of type
        The classes that `load` takes as `kind`.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> sp.DynamicPlant in sp.casestudies.kinds("column-a")
    True
    """
    require_choice("case", name, names())
    return list(_cases[name])


@overload
def load(name: str) -> Any: ...
@overload
def load(name: str, kind: type[_Plant]) -> _Plant: ...
def load(name: str, kind: type | None = None) -> Any:
    """A built-in plant, or one that `case` has registered.

    Parameters
    ----------
    name
        One of `names()`.
    kind
        A class of plant, such as `sp.DynamicPlant`. By default it is the case's `SteadyStatePlant`, or its
        only model.

    Returns
    -------
    plant
        An instance of `kind`.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> sp.casestudies.load("column-a").ny
    41
    """
    require_choice("case", name, names())
    models = _cases[name]
    kind = kind or (next(iter(models)) if len(models) == 1 else SteadyStatePlant)
    if kind not in models:
        has = listing(other.__name__ for other in models)
        raise InputError(
            f"The case {name!r} has no {kind.__name__}, only {has}. These do: {listing(names(kind))}."
        )
    return models[kind][1]()


def table() -> pd.DataFrame:
    """A row for each model of each case.

    Returns
    -------
    pandas.DataFrame
        The table that `sosc cases` prints.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> len(sp.casestudies.table()) >= len(sp.casestudies.names())
    True
    """
    rows = [(name, kind.__name__, text) for name in names() for kind, (text, _) in _cases[name].items()]
    return pd.DataFrame(rows, columns=["case", "model", "description"]).set_index("case")
