"""Formulations that `select`, `sweep` and `design_sensors` know by name."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from sosc_pyomo.errors import InputError, suggestion

# A name, or a class or function that builds a block from the plant and n.
FormulationChoice = str | Callable[..., Any]
_Maker = TypeVar("_Maker", bound=Callable[..., Any])
_BUILT_IN = ("auto", "information", "perspective", "big_m", "lmi", "cone")
_registry: dict[str, Callable[..., Any]] = {}


def register_formulation(name: str) -> Callable[[_Maker], _Maker]:
    """Make a class or function of your own known by name, to give as `formulation=`.

    Parameters
    ----------
    name
        Any but that of a built-in formulation. It replaces an earlier one of the same name.

    Returns
    -------
    Callable
        A decorator. What it decorates is called as `make(plant, n, **rules)`, and gives a `SelectionBlock` or
        a `SensorBlock`. The rules are those arguments of the caller's that were given, such as `budget`.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> @sp.register_formulation("one_flow")
    ... def one_flow(plant, n, **rules):
    ...     block = sp.formulations.selection.information(plant, n, **rules)
    ...     block.one_flow = pyo.Constraint(expr=sum(block.use[y] for y in block.use if y[0] == "F") <= 1)
    ...     return block
    >>> sp.select(sp.casestudies.load("evaporator"), 2, formulation="one_flow").selected
    ('P2', 'F200')
    """
    if not isinstance(name, str) or not name:
        raise InputError(f'Give the name first, as in @sp.register_formulation("mine"), not {name!r}.')
    if name in _BUILT_IN:
        raise InputError(f"{name!r} is a built-in formulation. Choose another name.")

    def register(make: _Maker) -> _Maker:
        if not callable(make):
            raise InputError(f"A formulation is a class or a function, not {make!r}.")
        _registry[name] = make
        return make

    return register


def resolved(choice: FormulationChoice, built_in: tuple[str, ...]) -> FormulationChoice:
    """A built-in name, or the user's class or function, which unlike its name can be sent to workers."""
    if hasattr(choice, "component_map") and not isinstance(choice, type):
        raise InputError("formulation is the class or function that builds a block, and not a block itself.")
    if not isinstance(choice, str):
        if not callable(choice):
            raise InputError(f"formulation must be a name, a class or a function, not {choice!r}.")
        return choice
    if choice in built_in:
        return choice
    for name in (choice, choice.replace("_", "-")):
        if name in _registry:
            return _registry[name]
    known = suggestion(choice, [*built_in, *_registry])
    raise InputError(f"Unknown formulation {choice!r}. {known} A class or function of your own will do too.")


def name_of(make: Callable[..., Any]) -> str:
    registered = (name for name, known in _registry.items() if known is make)
    return next(registered, None) or str(getattr(getattr(make, "func", make), "__name__", "own"))


def build(make: Callable[..., Any], plant: Any, n: int | None, given: dict[str, Any]) -> Any:
    """Call a user's formulation. It must take each of the `given` keywords, so that none is lost."""
    try:
        return make(plant, n, **given)
    except TypeError as cause:
        if "argument" not in str(cause):
            raise
        call = ", ".join(["plant", "n", *(f"{name}=..." for name in given)])
        advice = " Give it **rules to pass on." if given else ""
        raise InputError(
            f"The formulation cannot be called as {name_of(make)}({call}): {cause}.{advice}"
        ) from cause
