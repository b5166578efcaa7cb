"""Polynomials of the measurements that are zero in optimal operation."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from math import prod
from typing import Any

import pandas as pd

from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.results.base import Result, Section, plain

_LONGEST_SHOWN = 1200


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Invariant:
    """A polynomial that is to be held at zero.

    `expression` is its SymPy form, with whole coefficients, in the `measurements` and the `parameters`.
    `condition` is the reduced gradient, or the determinant of a singular arc, that it was derived from.
    Calling it, and `pyomo`, give `expression / scale`, which near the optimum changes as `input` does.
    `residual` is its largest value at the points where it was checked, relative to that input's size.
    """

    expression: Any
    condition: Any
    measurements: tuple[str, ...]
    parameters: dict[str, float]
    input: str
    scale: float
    residual: float
    _terms: tuple[tuple[float, tuple[tuple[str, int], ...]], ...]
    _components: Mapping[str, Any] = field(default_factory=dict)

    def __call__(self, values: Any) -> Any:
        """The value for a mapping or table of the measurements, which may also change parameters."""
        if missing := [name for name in self.measurements if name not in values]:
            raise InputError(f"The invariant needs a value for {listing(missing)}.")
        known = self.parameters | {
            name: values[name] for name in (*self.measurements, *self.parameters) if name in values
        }
        return sum(
            number * prod(known[name] ** power for name, power in powers) for number, powers in self._terms
        )

    @property
    def degrees(self) -> dict[str, int]:
        """The highest power of each measurement."""
        terms = [dict(powers) for _, powers in self._terms]
        return {name: max(term.get(name, 0) for term in terms) for name in self.measurements}

    @property
    def pyomo(self) -> Any:
        """The same as an expression in the plant's own model, as in `Constraint(expr=c.pyomo == 0)`."""
        return self(self._components)

    def to_dict(self) -> dict[str, Any]:
        names = ("measurements", "parameters", "input", "scale", "residual")
        texts = {"expression": str(self.expression), "condition": str(self.condition)}
        return texts | {name: plain(getattr(self, name)) for name in names}

    def __repr__(self) -> str:
        text = str(self.expression)
        if len(text) > _LONGEST_SHOWN:
            return f"{text[:_LONGEST_SHOWN].rsplit(' ', 1)[0]} ... ({len(self._terms)} terms)"
        return text


@dataclass(frozen=True, kw_only=True, eq=False)
class Region:
    """The disturbances for which the same constraints are `active`, and what else to hold there.

    `optima` has the disturbances, measurements and objective at each optimum that was computed.
    `false_zeros` has the same, with the loss, for steady states that satisfy the invariants but are not
    optimal. `invariants` is None if the time ran out.
    """

    active: tuple[str, ...]
    inputs: tuple[str, ...]
    invariants: tuple[Invariant, ...] | None
    optima: pd.DataFrame
    false_zeros: pd.DataFrame


@dataclass(frozen=True, kw_only=True, eq=False)
class Boundary:
    """A point at which `constraint` is active in the region `tight`, and ceases to be in `loose`.

    On the tight side, the invariants of `loose` times the `weights` have a positive sum.
    """

    loose: str
    tight: str
    constraint: str
    disturbances: dict[str, float]
    weights: tuple[float, ...]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class InvariantsResult(Result):
    """What to hold constant in each region of active constraints.

    Attributes
    ----------
    regions
        Each region's invariants, under the name of its active constraints.
    boundaries
        A point on each boundary between two regions.
    nominal_region
        The name of the region that has the nominal point.
    disturbances
        The names of those that were eliminated.
    """

    regions: dict[str, Region]
    boundaries: tuple[Boundary, ...]
    nominal_region: str
    disturbances: tuple[str, ...]

    @property
    def invariants(self) -> tuple[Invariant, ...] | None:
        """Those of the region that holds the nominal disturbances."""
        return self.regions[self.nominal_region].invariants

    def _sections(self) -> list[Section]:
        sections: list[Section] = []
        for name, region in self.regions.items():
            span = region.optima[list(self.disturbances)]
            where = ", ".join(f"{d} from {span[d].min():.4g} to {span[d].max():.4g}" for d in span)
            lines = [f"Region: {name}" + (f" (sampled at {where})" if where else "")]
            if region.invariants is None:
                lines.append("  The time ran out before its invariants were found.")
            elif region.invariants:
                lines += _listed(region.invariants, f"{len(region.optima)} optima", region.false_zeros)
            else:
                lines.append("  The active constraints use up all inputs.")
            sections += ["\n".join(lines), *([region.false_zeros] if len(region.false_zeros) else [])]
        if self.boundaries:
            rows = [{"from": b.loose, "to": b.tight, **b.disturbances} for b in self.boundaries]
            sections += ["Boundaries:", pd.DataFrame(rows)]
        return sections

    def _fields(self) -> dict[str, Any]:
        regions = {
            name: {
                "active": region.active,
                "inputs": region.inputs,
                "invariants": None if region.invariants is None else [c.to_dict() for c in region.invariants],
                "optima": region.optima.to_dict(orient="records"),
                "false_zeros": region.false_zeros.to_dict(orient="records"),
            }
            for name, region in self.regions.items()
        }
        boundaries = [vars(boundary) for boundary in self.boundaries]
        return {"regions": regions, "boundaries": boundaries, "nominal_region": self.nominal_region}


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SingularArcResult(Result):
    """The invariants that hold while an input is between its bounds.

    Attributes
    ----------
    invariants
        What is zero on the arc.
    brackets
        For each input, the SymPy matrix [A0, A1, ...].
    points
        The number of states on the arc at which the invariants were checked.
    false_zeros
        States at which one of them is zero off the arc.
    """

    invariants: tuple[Invariant, ...]
    brackets: dict[str, Any]
    points: int
    false_zeros: pd.DataFrame

    def _sections(self) -> list[Section]:
        lines = _listed(self.invariants, f"{self.points} points on the arc", self.false_zeros)
        return [
            "\n".join(["On a singular arc:", *lines]),
            *([self.false_zeros] if len(self.false_zeros) else []),
        ]

    def _fields(self) -> dict[str, Any]:
        return {
            "invariants": [invariant.to_dict() for invariant in self.invariants],
            "points": self.points,
            "false_zeros": self.false_zeros.to_dict(orient="records"),
        }


def _listed(invariants: tuple[Invariant, ...], points: str, false_zeros: pd.DataFrame) -> list[str]:
    found = f"{len(false_zeros)} false zero(s) found:" if len(false_zeros) else "no false zero found."
    return [
        *(f"  c{number} = {invariant!r}" for number, invariant in enumerate(invariants, 1)),
        f"  Zero to within {max(c.residual for c in invariants):.0e} at {points}; {found}",
    ]
