"""The weights w that mix the rows of a full H into structured ones, and what keeps those rows apart."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.modeling import Formulation, SolveRecord
from sosc_pyomo.modeling.components import constraints
from sosc_pyomo.modeling.values import set_values
from sosc_pyomo.plants.labelled import Array, Mask

# Rows count as independent if w has a right inverse with no larger entry.
_LARGEST_INVERSE = 100.0
# An entry below this share of its row's largest is the solver's rounding.
_ZERO_ENTRY = 1e-6
# Rows whose weights have a smaller singular value are dependent.
_DEPENDENT = 1e-5


class Mixing(Formulation):
    """For a block with `w`, `pivot`, `one_pivot`, `unit_entry` and `echelon`.

    A row that may use every measurement needs no weights in the model: any that complete the others to a
    basis will do. And rows with the same measurements may be mixed to echelon form. Neither holds for a row
    that the user has constrained. If the rows then come out dependent, `inverse` forces them apart, which is
    no longer a relaxation: the bound stays that of the round before.
    """

    def __init__(self, mask: Mask) -> None:
        super().__init__()
        self._restricted = np.flatnonzero(~mask.all(axis=1)).tolist()
        self._constrained: list[int] = []
        self._bound: float | None = None

    @property
    def weighted(self) -> list[int]:
        """The rows whose weights are variables of the model."""
        return sorted({*self._restricted, *self._constrained})

    def leave_out_free_rows(self) -> None:
        block = self.parent_block()
        for component in (block.one_pivot, block.unit_entry, block.echelon):
            for key, row in component.items():
                i = key[0] if isinstance(key, tuple) else key
                is_needed = i not in self._constrained if component is block.echelon else i in self.weighted
                row.activate() if is_needed else row.deactivate()

    def applied_to(self, full: Array) -> Array:
        H = self._weights() @ full
        # What cancels to a solver's tolerance is zero.
        scaled = np.abs(H) * self.parent_block().scaling.scaled.size
        return np.where(scaled < _ZERO_ENTRY * scaled.max(axis=1, keepdims=True), 0.0, H)

    def values_at(self, gain: Array) -> list[tuple[Any, float]]:
        """`w` and `pivot` for the structured H whose H Gy Juu^(-1/2) is `gain`."""
        block, values = self.parent_block(), []
        for alike in alike_rows(block.mask):
            import scipy.linalg

            pivots = scipy.linalg.qr(gain[alike], pivoting=True)[2][: len(alike)]
            w = np.clip(np.linalg.solve(gain[alike][:, pivots], gain[alike]), -1, 1)
            for i, pivot, row in zip(alike, pivots, w.tolist(), strict=True):
                values += [(block.w[i, k], weight) for k, weight in enumerate(row)]
                values += [(block.pivot[i, k], float(k == pivot)) for k in range(len(row))]
        return values

    def refine(self) -> bool:
        block = self.parent_block()
        record, is_forced = block.last_solve, self.component("inverse") is not None
        if record is None or record.infeasible or is_forced or not self._is_dependent():
            return False
        if not block._own.restricts(block.h.values()):
            return False
        self._bound, inputs, rows = record.lower_bound_on(block.loss), range(block.plant.nu), self.weighted
        with block._amended():
            self.inverse = pyo.Var(inputs, rows, bounds=(-_LARGEST_INVERSE, _LARGEST_INVERSE))
            products = {
                (i, m): sum(block.w[i, k] * self.inverse[k, m] for k in inputs) for i in rows for m in rows
            }
            self.independent = constraints({(i, m): products[i, m] == float(i == m) for i, m in products})
        return True

    def is_exact(self) -> bool:
        return self.component("inverse") is None and not self._is_dependent()

    def proved_bound(self, record: SolveRecord) -> float | None:
        is_forced = self.component("inverse") is not None
        return self._bound if is_forced else record.lower_bound_on(self.parent_block().loss)

    @property
    def _only_relaxes(self) -> bool:  # type: ignore[override]
        return self.component("inverse") is None

    def _doubts_infeasibility(self) -> str | None:
        return None if self._only_relaxes else "The constraints on H leave its rows dependent, or nearly so."

    def _adapt(self) -> bool:
        block = self.parent_block()
        constrained = [i for i in range(block.plant.nu) if block._own.restricts(block.w[i, :])]
        if constrained == self._constrained and self.component("inverse") is None:
            return False
        with block._amended():
            self._constrained = constrained
            self.del_component("independent")
            self.del_component("inverse")
            self.leave_out_free_rows()
        return True

    def _complete(self) -> None:
        w, W = self.parent_block().w, self._weights()
        set_values((w[i, k], float(W[i, k])) for i, k in w if i not in self.weighted)

    def _weights(self) -> Array:
        block, rows = self.parent_block(), self.weighted
        nu = block.plant.nu
        W = np.array([[(block.w[i, k].value or 0.0) * (i in rows) for k in range(nu)] for i in range(nu)])
        W[[i for i in range(nu) if i not in rows]] = np.linalg.svd(W)[2][len(rows) :]
        return W

    def _is_dependent(self) -> bool:
        return bool(np.linalg.svd(self._weights(), compute_uv=False)[-1] < _DEPENDENT)


def alike_rows(mask: Mask) -> list[list[int]]:
    """The rows that may not use every measurement, grouped by those that they may."""
    rows = np.flatnonzero(~mask.all(axis=1)).tolist()
    return [[i for i in rows if (mask[i] == pattern).all()] for pattern in np.unique(mask[rows], axis=0)]
