"""The static estimator with the least worst-case error, and the choice of its sensors."""

from __future__ import annotations

from collections.abc import Iterable
from math import inf
from typing import Any

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis.robust.estimation import estimation_problem
from sosc_pyomo.errors import InputError, listing, require_count
from sosc_pyomo.formulations.robust._scaled import Multipliers
from sosc_pyomo.modeling import LMI, Formulation, MatrixVar, as_matrix, block_diag, block_matrix
from sosc_pyomo.modeling.components import expressions
from sosc_pyomo.modeling.cutoff import Cutoff
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.labelled import Array, Axis
from sosc_pyomo.plants.rules import Group, selection_rules
from sosc_pyomo.plants.uncertain import UncertainPlant


def estimator(
    plant: UncertainPlant,
    n: int | None = None,
    *,
    measurements: Iterable[str] | None = None,
    required: Iterable[str] = (),
    excluded: Iterable[str] = (),
    groups: Iterable[Group] = (),
) -> EstimatorBlock:
    """The SDP for the static estimator that errs least under model error.

    A block whose `error` bounds the steady-state gain from w to Wp (z - E y), for every model error.

    With the perturbation p = Delta q, let q = Q [p; w], Wp z = Z [p; w] and y = Y [p; w]. Then

        [ g I    Z - Wp E Y                 ]
        [ ...    diag(X, g I) - Q' X Q      ]  >= 0

    is linear in E, the multipliers X and the error g together. With `n` or a rule, the binary
    `use[name]` allows each column of E. Minimize `error`.

    Parameters
    ----------
    plant
        The plant with its model error and weights.
    n, measurements, required, excluded, groups
        As for `robust_estimator`.

    Returns
    -------
    Formulation
        With `error`, the gain `K[output, measurement]`, `result()`, and with a choice `use[name]`.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> process = sp.FirstOrderPlant(
    ...     outputs=["z"], measurements=["T1", "T2"], inputs=["u"], disturbances=["d"],
    ...     gain=[[2, 1], [1.5, 1], [6, 0.5]], time_constant=[[10, 8], [3, 2], [3, 2]],
    ... )
    >>> plant = sp.UncertainPlant(process, uncertainty=sp.Uncertainty("output", 0.1), Wn=0.05)
    >>> m = pyo.ConcreteModel()
    >>> m.block = sp.formulations.robust.estimator(plant)
    >>> m.objective = pyo.Objective(expr=m.block.error)
    >>> sp.solve(m).status
    'optimal'
    """
    return EstimatorBlock(require_kind(plant, UncertainPlant), n, measurements, required, excluded, groups)


class EstimatorBlock(Formulation):
    """`gain()` is the solved E, and `K[output, measurement]` its entries, in the plant's units.

    The variables are scaled by the measurements' and outputs' sizes.
    """

    def __init__(
        self,
        plant: UncertainPlant,
        n: int | None,
        measurements: Iterable[str] | None,
        required: Iterable[str],
        excluded: Iterable[str],
        groups: Iterable[Group],
    ) -> None:
        super().__init__()
        self.names = plant.chosen(measurements)
        self.problem = problem = estimation_problem(plant, self.names)
        Q, Z, Y, self.unit, self.y_unit = problem.scaled()
        nz, nw = len(Z), problem.structure.sizes[-1][0]

        self.E = MatrixVar(nz, len(Y))
        K = (np.linalg.pinv(problem.Wp) @ self.E @ np.diag(self.unit / self.y_unit)).scalars()
        self.K = expressions(
            {(plant.plant.outputs[i], self.names[j]): entry for (i, j), entry in np.ndenumerate(K)}
        )
        self.g = pyo.Var(bounds=(0, None))
        self.error = pyo.Expression(expr=self.unit * self.g)
        supply = as_matrix(np.eye(nw)) * self.g
        if len(Q):
            self.X = Multipliers(problem.structure.without_last(), real=True)
            supply = block_diag(self.X.drives, supply) - Q.T @ self.X.reads @ Q
        top = [as_matrix(np.eye(nz)) * self.g, Z - self.E @ Y]
        self.worst_case = LMI(block_matrix([top, [..., (supply + supply.T) / 2]]) >> 0)

        axis = Axis("measurement", self.names)
        rules = selection_rules(axis, None, budget=None, required=required, excluded=excluded, groups=groups)
        if n is not None or rules:
            self._add_choice(plant, n, rules)

    def _add_choice(self, plant: UncertainPlant, n: int | None, rules: Any) -> None:
        if any(
            (error.kind, error.structure, error.on) == ("output", "full", "measurements")
            for error in plant.uncertainty
        ):
            raise InputError(
                "A 'full' output uncertainty changes with the sensors that are chosen, so one model cannot "
                "compare the sets. Use structure='shared' or 'independent'."
            )
        # No estimator that beats E = 0 has an entry above these limits.
        limits = self.problem.column_limits() * self.y_unit
        if loose := [name for name, limit in zip(self.names, limits, strict=True) if limit == np.inf]:
            raise InputError(
                f"Nothing limits the gain on {listing(loose)}, since they are exact at steady state. "
                "To choose sensors, give them noise (Wn) or an output uncertainty."
            )
        self.use = pyo.Var(self.names, domain=pyo.Binary)
        use = list(self.use.values())
        if n is not None:
            if require_count("n", n, 1) > len(use):
                raise InputError(f"n is {n}, but there are only {len(use)} measurements.")
            self.size = pyo.Constraint(expr=sum(use) == n)
        self.rules = pyo.Constraint(pyo.Any)
        for rule in rules:
            total = sum(float(c) * chosen for c, chosen in zip(rule.coefficients, use, strict=True))
            self.rules[rule.text] = (rule.lower, total, rule.upper)
        self.proof = _ProofOfM(self.problem.error_of_nothing() / self.unit)
        self.switches = pyo.ConstraintList()
        for (_, column), entry in self.E.items():
            limit = float(limits[column]) * self.proof.stretch
            entry.setlb(-limit)
            entry.setub(limit)
            self.switches.add(entry <= limit * use[column])
            self.switches.add(-entry <= limit * use[column])

    @classmethod
    def _needs_solve(cls) -> bool:
        return True

    def selected(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if not hasattr(self, "use") or self.use[name].value > 0.5)

    def gain(self) -> Array:
        """E, with a row for each output and a column for each of the block's measurements."""
        return np.asarray(np.linalg.pinv(self.problem.Wp) @ self.E.value * self.unit / self.y_unit)


class _ProofOfM(Cutoff):
    """The limits on E grow in proportion to the scaled error g that they allow for."""

    def __init__(self, error: float) -> None:
        super().__init__()
        self.reach = self._first = error or inf
        self.stretch = pyo.Param(initialize=1.0, mutable=True)

    @property
    def quantity(self) -> Any:
        return self.parent_block().g

    def widen(self, ceiling: float, *, has_solution: bool) -> bool:
        if is_finite := ceiling < inf:
            self.reach = 1.001 * ceiling
            self.stretch.set_value(self.reach / self._first)
        return is_finite
