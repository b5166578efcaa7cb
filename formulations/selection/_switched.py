"""Selection in scalar rows: a combination h whose columns the binaries switch off.

If some allowed subset has loss U, then the optimal H has |H Wn|_F^2 <= 2 U, so no entry of its column
j exceeds sqrt(2 U) / Wn_j. That is the M used here, with U from a greedy subset. The user's own
constraints may rule that subset out, so `refine` checks U against each solution.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis.combination import exact_local, least_loss
from sosc_pyomo.analysis.greedy import greedy_subset
from sosc_pyomo.analysis.loss import negligible_loss
from sosc_pyomo.analysis.scaling import loss_unit, scale
from sosc_pyomo.formulations._combination_rows import add_combination, values_for
from sosc_pyomo.formulations.selection._block import SelectionBlock, loss_criterion
from sosc_pyomo.modeling.declaration import Declaration
from sosc_pyomo.modeling.formulation import SolveRecord
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.steady_state import unseen_direction

_MARGIN = 1.02
# Beyond this M, the integrality tolerance lets an unused column through, so an SOS1 set takes over.
_LARGEST_M = 1e3


class SwitchedBlock(SelectionBlock):
    """Has e = h D and |h_ij| <= M_j use_j, in units where `U` is a loss of 1 and h G = `gain_level` I."""

    declaration: Declaration | None = None

    def add_switched_combination(self, M: float | None = None, known_loss: float | None = None) -> None:
        plant = self.plant
        if known_loss is None:
            known_loss = least_loss(plant, greedy_subset(plant, self.count, self.requirements))
        U = _MARGIN * loss_unit(plant, known_loss)
        scaled = scale(plant, range(plant.ny), U)
        self.is_stiff = bool(
            plant.has_correlated_noise or scaled.noise.min() < 1 or np.linalg.cond(scaled.G) > 1e3
        )
        self.given_M, self._enlarged, self._reductions = M, False, 0
        self.U = pyo.Param(initialize=U, mutable=True)
        add_combination(self, scaled)
        self.gain_level = (U / self.U) ** 0.5

        proved = scaled.size * self._coefficient_limits()
        limit = proved if M is None else M * scaled.size / np.sqrt(2 * U)
        bounded = np.isfinite(limit) if M is not None else limit <= _LARGEST_M
        self._proved_share = float(
            np.min(limit[bounded] / proved[bounded], initial=1.0 if M is None else np.inf)
        )
        M_of = {name: m for name, m, kept in zip(scaled.names, limit.tolist(), bounded, strict=True) if kept}
        self.switch = pyo.Constraint(
            range(plant.nu),
            list(M_of),
            (1, -1),
            rule=lambda b, i, name, sign: sign * b.h[i, name] <= M_of[name] * b.use[name],
        )
        self.unused = pyo.Var(pyo.Any, dense=False, bounds=(0, 1))
        self.complement = pyo.Constraint(pyo.Any)
        self.unbounded = pyo.Set(dimen=2)
        self.either = pyo.SOSConstraint(self.unbounded, rule=lambda b, i, name: [], sos=1)
        self._switch_without_M([name for name in scaled.names if name not in M_of])
        self.cuts = pyo.ConstraintList()

    def declare(self) -> None:
        """Say that the rows, as they are now, state the information criterion."""
        if self.given_M is None and not self.plant.has_correlated_noise:
            own = self.component_objects((pyo.Var, pyo.Constraint, pyo.SOSConstraint))
            shared = {"use", "size", "rules", "cuts"}
            self.declaration = Declaration(
                loss_criterion(self.plant, "average"),
                self.decisions(),
                self.loss,
                [component for component in own if component.local_name not in shared],
                self.completion,
            )

    def completion(self, rows: list[int]) -> list[tuple[Any, float]]:
        """The optimal value of each continuous variable, for these measurements."""
        return self.values_at(rows, exact_local(self.plant, rows))

    def values_at(self, rows: list[int], H: Array) -> list[tuple[Any, float]]:
        """The continuous variables for the controlled variables H of these measurements."""
        scaled = self.scaled
        h = np.zeros((self.plant.nu, self.plant.ny))
        h[:, rows] = H * scaled.size[rows]
        h = np.linalg.solve(h @ scaled.G, h) * pyo.value(self.gain_level)
        chosen = {scaled.names[row] for row in rows}
        unused = [(variable, float(name not in chosen)) for name, variable in self.unused.items()]
        return values_for(self, h) + unused

    def attained(self) -> float:
        """The value of `loss` that the solution's subset allows."""
        return least_loss(self.plant, self.chosen())

    def refine(self) -> bool:
        record = self.last_solve
        if record is None:
            return False
        if record.infeasible:
            return self.given_M is None and self._loosen()
        rows = self.chosen()
        if (direction := unseen_direction(self.plant.Gy[rows], self.plant.Juu)) is not None:
            self._require_response_to(direction, rows)
            return True
        if self.given_M is not None:
            return False
        loss = self.attained()
        # Far below U, the loss would drown in the solver's absolute tolerances.
        drowned = negligible_loss(self.plant) < loss < self.U.value / 20 and self._reductions < 4
        if loss > self.U.value or (drowned and record.lower_bound_on(self.loss) is not None):
            self._reductions += drowned
            self.U.set_value(_MARGIN * loss)
            return True
        return False

    def proved_up_to(self) -> float:
        return float(self.U.value * self._proved_share**2) if self._uses_M() else np.inf

    def proved_bound(self, record: SolveRecord) -> float | None:
        bound = super().proved_bound(record)
        return None if bound is None else min(bound, self.proved_up_to())

    def is_exact(self) -> bool:
        record = self.last_solve
        minimized = record is not None and record.lower_bound_on(self.loss) is not None
        return not self._uses_M() or (minimized and self.attained() <= self.proved_up_to())

    def _uses_M(self) -> bool:
        return any(row.active for row in self.switch.values())

    def _coefficient_limits(self) -> Array:
        """The largest |H_ij| in each column j that |H Wn|_F <= 1 allows."""
        Wn = self.plant.Wn
        if Wn.ndim == 1:
            return np.asarray(np.divide(1, Wn, out=np.full(len(Wn), np.inf), where=Wn > 0))
        size = self.scaled.size
        if np.linalg.cond(Wn / size[:, None]) > 1e8:
            return np.full(len(Wn), np.inf)
        return np.asarray(np.linalg.norm(np.linalg.inv(Wn / size[:, None]), axis=0) / size)

    def _switch_without_M(self, names: Sequence[str]) -> None:
        for name in names:
            self.complement[name] = self.unused[name] == 1 - self.use[name]
            for i in range(self.plant.nu):
                self.unbounded.add((i, name))
                self.either.add((i, name), [self.unused[name], self.h[i, name]])

    def _loosen(self) -> bool:
        """Infeasibility may be M's doing. Try a larger M, then none: only that proves it."""
        if not self._uses_M():
            return False
        if not self._enlarged:
            self._enlarged = True
            self.U.set_value(1e3 * self.U.value)
            return True
        intact = self.declaration is not None and self.declaration.change() is None
        self.switch.deactivate()
        self._switch_without_M([name for name in self.scaled.names if name not in self.unused])
        if intact:
            self.declare()
        return True

    def _require_response_to(self, direction: Array, rows: list[int]) -> None:
        """Cut off a subset that the solver's tolerances let through, though it misses an input."""
        responds = (self.plant.Gy / np.sqrt(self.plant.Juu.diagonal())) @ direction != 0
        responds[rows] = False
        self.cuts.add(sum(use for use, helps in zip(self.decisions(), responds, strict=True) if helps) >= 1)
