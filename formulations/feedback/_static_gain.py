"""The factors of a static gain."""

from __future__ import annotations

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.errors import InputError
from sosc_pyomo.modeling import Formulation, MatrixVar, entrywise
from sosc_pyomo.modeling.own_parts import rows_with
from sosc_pyomo.modeling.problem import read_row
from sosc_pyomo.modeling.values import set_values
from sosc_pyomo.plants.generalized import GeneralizedPlant, gain_limits
from sosc_pyomo.plants.labelled import Array, Data

# lower <= the sum of coefficient * K[i, j] <= upper, with the coefficients by position.
_Row = tuple[float | None, dict[tuple[int, int], float], float | None]


class StaticGain(Formulation):
    """The variables `Phi1` and `Phi2`, and the gain `K[input, measurement]` that follows from them.

    A linear constraint on K is stated in the factors too, under `in_factors`. That takes a diagonal Phi1,
    with one value for the inputs that a constraint joins, so it may cut off the best gain.
    """

    def gain(self) -> Array:
        """The solved K."""
        return np.asarray(np.linalg.solve(self.Phi1.value, self.Phi2.value))

    def is_exact(self) -> bool:
        return not len(self.in_factors)

    def _adapt(self) -> bool:
        rows, had_rows = self._rows_on_gain(), bool(len(self.in_factors))
        self.in_factors.clear()
        for i, k in self.Phi1 if rows else ():
            if i != k:
                self.in_factors.add(self.Phi1[i, k] == 0)
        for lower, coefficients, upper in rows:
            first, *others = sorted({i for i, _ in coefficients})
            phi, size = self.Phi1[first, first], max(map(abs, coefficients.values()))
            total = sum(c / size * self.Phi2[key] for key, c in coefficients.items())
            for i in others:
                self.in_factors.add(self.Phi1[i, i] == phi)
            if lower == upper and lower is not None:
                self.in_factors.add(total - lower / size * phi == 0)
                continue
            for sign, limit in ((-1, lower), (1, upper)):
                if limit is not None:
                    self.in_factors.add(sign * (total - limit / size * phi) <= 0)
        return had_rows or bool(rows)

    def _rows_on_gain(self) -> list[_Row]:
        entries = dict(zip(np.ndindex(self.Phi2.shape), self.K.values(), strict=True))
        place = {id(entry): key for key, entry in entries.items() if key in self.Phi2}
        for key, entry in entries.items():
            is_zero = entry.fixed and entry.value == 0 and (entry.lb or 0) <= 0 <= (entry.ub or 0)
            if key not in self.Phi2 and not is_zero:
                raise InputError(
                    f"The structure or max_gain makes {entry.name} zero. Leave it fixed at that."
                )
            if not entry.is_continuous():
                raise InputError(f"{entry.name} follows from the factors, so it cannot be made an integer.")
        rows: list[_Row] = []
        for entry in (entries[key] for key in place.values()):
            lower, upper = (entry.value, entry.value) if entry.fixed else entry.bounds
            rows += [] if lower is None and upper is None else [(lower, {place[id(entry)]: 1.0}, upper)]
        for found in rows_with(place, self.model(), ()):
            row = read_row(found) if found.ctype is pyo.Constraint else None
            terms = None if row is None else row.terms
            if (
                row is None
                or terms is None
                or not terms.is_linear()
                or not set(map(id, terms.linear_vars)) <= set(place)
            ):
                raise InputError(
                    f"{self.K.name} can only stand in linear constraints of its own, not in {found.name}."
                )
            if terms.linear_vars:
                lower, upper = (
                    None if side is None else side - terms.constant for side in (row.lower, row.upper)
                )
                keys = [place[id(entry)] for entry in terms.linear_vars]
                rows.append((lower, dict(zip(keys, terms.linear_coefs, strict=True)), upper))
        return rows

    def _complete(self) -> None:
        if np.linalg.matrix_rank(self.Phi1.value) == self.Phi1.shape[0]:
            pairs = zip(self.K.values(), self.gain().ravel().tolist(), strict=True)
            set_values((entry, value) for entry, value in pairs if not entry.fixed)

    def _doubts_infeasibility(self) -> str | None:
        return None if self.is_exact() else f"The constraints on {self.K.name} restrict its factors further."


def static_gain(
    plant: GeneralizedPlant, *, structure: Data | None = None, max_gain: Data | None = None
) -> StaticGain:
    """The factors of a static gain, with its structure and limits.

    A block with K = Phi1^-1 Phi2 zero outside `structure`, and no entry larger than `max_gain`.

    Both are linear in the factors when Phi1 is diagonal, since `norm_bound` makes it positive.

    Parameters
    ----------
    plant
        The system from [w; u] to [z; y].
    structure, max_gain
        As for `output_feedback`.

    Returns
    -------
    Formulation
        With the factors `Phi1` and `Phi2`, and the gain `K[input, measurement]`.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> plant = sp.GeneralizedPlant(A=1, B1=1, B=1, C1=[[1], [0]], D12=[[0], [1]], C=1)
    >>> m = pyo.ConcreteModel()
    >>> m.gain = sp.formulations.feedback.static_gain(plant, max_gain=2)
    >>> m.bound = sp.formulations.feedback.norm_bound(
    ...     plant, Phi1=m.gain.Phi1, Phi2=m.gain.Phi2, auxiliary=[[-2, 0]]
    ... )
    >>> m.objective = pyo.Objective(expr=m.bound.squared_norm)
    >>> round(sp.solve(m).objective, 2), round(m.gain.K["u1", "y1"].value, 2)
    (2.5, -2.0)
    """
    limits = gain_limits(plant, structure, max_gain)
    limited = np.isfinite(limits) & (limits > 0)
    block = StaticGain()
    block.Phi1 = MatrixVar(plant.nu, diagonal=bool(limited.any() or (limits != limits[0]).any()))
    block.Phi2 = MatrixVar(plant.nu, plant.ny, pattern=limits > 0)
    if limited.any():
        room, zero = block.Phi1 @ np.where(limited, limits, 0.0), np.where(limited, 0.0, -np.inf)
        block.not_above = entrywise(room - block.Phi2, lower=zero)
        block.not_below = entrywise(room + block.Phi2, lower=zero)
    block.K = pyo.Var(plant.inputs, plant.measurements, initialize=0.0)
    for entry, is_forbidden in zip(block.K.values(), (limits == 0).flat, strict=True):
        entry.fixed = bool(is_forbidden)
    block.in_factors = pyo.ConstraintList()
    return block
