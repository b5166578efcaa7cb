"""Practical constraints on which candidates are chosen, as linear rows over 0-1 variables."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from sosc_pyomo._tolerances import RULE_SLACK
from sosc_pyomo.errors import InputError, listing, require_amount, require_count
from sosc_pyomo.plants.labelled import Array, Axis, Mask, as_names


@dataclass(frozen=True, init=False)
class Group:
    """Choose `at_least` and `at_most` so many of `members`: `Group(["T1", "T2"], at_most=1)`.

    Parameters
    ----------
    members
        The names.
    at_least, at_most
        The limits on how many of them are chosen. Give either or both.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.casestudies.load("column-a")
    >>> sp.select(plant, 3, groups=[sp.Group(["T30", "T31"], at_most=1)]).selected
    ('T11', 'T12', 'T30')
    """

    members: tuple[str, ...]
    at_least: int | None
    at_most: int | None

    def __init__(
        self, members: Iterable[str], *, at_least: int | None = None, at_most: int | None = None
    ) -> None:
        names = as_names(members, "A group")
        if not names or (at_least is None and at_most is None):
            raise InputError(f"The group [{listing(names)}] needs members, and at_least or at_most.")
        vars(self).update(
            members=names,
            at_least=None if at_least is None else require_count("at_least", at_least),
            at_most=None if at_most is None else require_count("at_most", at_most),
        )


def as_groups(groups: object) -> tuple[Group, ...]:
    items = tuple(groups) if isinstance(groups, Iterable) else (groups,)
    for group in items:
        if not isinstance(group, Group):
            raise InputError(f"groups must hold items such as Group(names, at_most=1), not {group!r}.")
    return items


@dataclass(frozen=True, eq=False)
class Rule:
    """lower <= coefficients . use <= upper, with the words that a user knows it by."""

    text: str
    coefficients: Array
    lower: float | None
    upper: float | None

    def holds(self, use: Mask) -> bool:
        total = float(self.coefficients[use].sum())
        return (self.lower is None or total >= self.lower - RULE_SLACK) and (
            self.upper is None or total <= self.upper + RULE_SLACK
        )


def selection_rules(
    candidates: Axis,
    cost: Array | None,
    *,
    budget: float | None,
    required: Iterable[str],
    excluded: Iterable[str],
    groups: Iterable[Group],
) -> tuple[Rule, ...]:
    """The rows that state a budget, required and excluded candidates, and groups."""

    def indicator(names: Iterable[str], where: str) -> Array:
        row = np.zeros(len(candidates))
        row[candidates.positions(names, where)] = 1
        return row

    required = tuple(dict.fromkeys(as_names(required, "required")))
    excluded = tuple(dict.fromkeys(as_names(excluded, "excluded")))
    if both := [name for name in required if name in excluded]:
        raise InputError(f"{listing(both)} cannot be both required and excluded.")

    rules = []
    if required:
        text = f"required: {listing(required)}"
        rules.append(Rule(text, indicator(required, "required"), len(required), None))
    if excluded:
        rules.append(Rule(f"excluded: {listing(excluded)}", indicator(excluded, "excluded"), None, 0))
    if budget is not None:
        if cost is None:
            raise InputError(f"A budget needs a price for each {candidates.noun}: give the plant a `cost`.")
        budget = require_amount("budget", budget)
        # Dividing by the budget makes a solver's absolute tolerance independent of the currency.
        unit = budget or float(cost[cost > 0].min(initial=1.0))
        rules.append(Rule(f"a budget of {budget:g}", cost / unit, None, budget / unit))
    for number, group in enumerate(as_groups(groups), start=1):
        row, members = indicator(group.members, "groups"), f"of group {number} ({listing(group.members)})"
        if group.at_least is not None:
            rules.append(Rule(f"at least {group.at_least} {members}", row, group.at_least, None))
        if group.at_most is not None:
            rules.append(Rule(f"at most {group.at_most} {members}", row, None, group.at_most))
    return tuple(rules)
