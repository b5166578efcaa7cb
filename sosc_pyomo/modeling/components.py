"""Indexed components from dictionaries. Unlike those with a lambda for a rule, they can be pickled."""

from collections.abc import Mapping
from typing import Any

import pyomo.environ as pyo


def constraints(rows: Mapping[Any, Any]) -> Any:
    return pyo.Constraint(list(rows), rule=dict(rows))


def expressions(entries: Mapping[Any, Any]) -> Any:
    return pyo.Expression(list(entries), rule=dict(entries))
