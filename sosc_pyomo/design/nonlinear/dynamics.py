"""The dynamics of a pyomo.dae model with its active constraints held, and their linearization."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import casadi
import numpy as np
from scipy import sparse
from scipy.linalg import qr
from scipy.sparse.csgraph import maximum_bipartite_matching

from sosc_pyomo.design.nonlinear.linearize import free_inputs, require_no_weak_limit
from sosc_pyomo.design.nonlinear.nominal import Nominal
from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.formulations.nonlinear import all_rows
from sosc_pyomo.modeling.casadi_bridge import Bridge
from sosc_pyomo.modeling.smooth import as_sparse
from sosc_pyomo.modeling.sparse_lu import Singular, SparseLU, taking_part
from sosc_pyomo.plants.dynamic import DynamicPlant
from sosc_pyomo.plants.nonlinear import NonlinearPlant
from sosc_pyomo.results.control_structure import Selector
from sosc_pyomo.solvers.choice import SolverChoice

_ROUNDING = 1e-13
# A smaller derivative of an algebraic condition is rounding.
_NO_PULL = 1e-9


def linearize_dynamics(
    plant: NonlinearPlant, *, solver: SolverChoice = "auto", time_limit: float | None = None
) -> DynamicPlant:
    """The linear dynamics of a pyomo.dae model at its optimal steady state, as `tune` needs them.

    The active constraints are held perfectly, as in `linearize`, so the steady-state gains are Gy and Gyd.
    The model may be of index two: a state that a constraint or the equations pin, as a constant volume pins
    a holdup, is no longer a state.

    Parameters
    ----------
    plant, solver, time_limit
        As for `linearize`. The plant needs a `time`.

    Returns
    -------
    DynamicPlant
        In deviations from the optimum, with the inputs that the limits leave free.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> sp.linearize_dynamics(sp.casestudies.load("column-a", sp.NonlinearPlant)).nx
    82
    """
    return Dynamics(Nominal(plant, solver, time_limit)).linear()


class Dynamics:
    """The equations 0 = residual(x, rate, d), in which `rate` is the derivative of some of x.

    `states`, `inputs` and `algebraic` divide the positions in x. `rates` has the position in `rate` of each
    of `states`. Given those, the inputs and d, the equations determine x[algebraic] and all of `rate`:
    where the model's own do not, the derivatives of some are added (Pantelides 1988).
    `function` maps (x, rate, d) to the residual, the measurements, the outputs, the cost and all rows.
    """

    def __init__(self, nominal: Nominal) -> None:
        m, optimum, program = nominal.model, nominal.optimum, nominal.program
        self.nominal, names = nominal, program.variables
        position_of = {name: position for position, name in enumerate(names)}
        own = [position_of[name] for name in m.declared if name in m.rate]
        if not own:
            raise InputError(
                "The model has no dynamics. Write its balances with pyomo.dae's DerivativeVar, and name its "
                "ContinuousSet as time=. An IDAES flowsheet needs dynamic=True."
            )
        if stepping := [name for name in nominal.reading.disturbances if name in m.rate]:
            raise InputError(
                f"The model has the time derivative of the disturbance {listing(stepping)}, which cannot "
                "step. Deactivate that equation, or put a lag before it."
            )
        require_no_weak_limit(nominal)
        self.inputs = free_inputs(nominal)
        if stored := [name for name, position in self.inputs.items() if names[position] in m.rate]:
            raise InputError(
                f"The input {listing(stored)} is a state. Choose inputs that can be set directly."
            )

        bridge = Bridge(
            parameters=[*(m.rate[names[position]] for position in own), *m.d.values()],
            variables=list(m.x.values()),
        )
        rows, x = bridge.column(all_rows(m), program.rows), bridge.x
        rate, d = casadi.vertsplit(bridge.p, [0, len(own), bridge.p.numel()])
        residual = (rows / casadi.DM(nominal.row_size))[nominal.held, 0]
        self._names = [program.rows[row] for row in nominal.held]

        # Rows that say more than the algebraic variables can follow hold only if their derivatives in time
        # do. Each row too many takes one state away.
        pinning, carried = self._overdetermined(residual, x, rate, own)
        pinned = self._pinned_states(residual, x, d, own, pinning, carried) if pinning else []
        self._names += [f"the derivative of {self._names[row]}" for row in pinning]
        self.rates = [k for k in range(len(own)) if k not in pinned]
        if not self.rates:
            raise InputError("The active constraints pin every state, so no dynamics are left to tune for.")
        self.states = [own[k] for k in self.rates]
        self.algebraic = sorted(set(range(len(names))) - {*self.states, *self.inputs.values()})
        moving = [*own, *carried]
        self.rate_size, rate = optimum.size[moving], casadi.vertcat(rate, casadi.SX.sym("rate", len(carried)))
        self._unknowns = [*(names[j] for j in self.algebraic), *(f"the rate of {names[j]}" for j in moving)]

        y = bridge.column(m.y.values(), m.y)
        z = bridge.column(m.z.values(), m.z) if len(m.z) else y
        slopes = casadi.jacobian(residual[pinning, 0], x[moving, 0])
        residual = casadi.vertcat(residual, casadi.mtimes(slopes, rate))
        cost = bridge.column([m.cost.expr])
        self.function = casadi.Function("dynamics", [x, rate, d], [residual, y, z, cost, rows])
        self.outputs = list(m.z) or list(m.y)

    def linear(self, selectors: Iterable[Selector] = ()) -> DynamicPlant:
        """The linear model. It measures the limits of these `selectors` too."""
        nominal, plant, n = self.nominal, self.nominal.plant, len(self.nominal.optimum.x)
        symbols = self.function.sx_in()
        equations, measured, outputs, _, limits = self.function(*symbols)
        added = {each.sensor: each for each in selectors if each.sensor not in plant.measurements}
        sensed = [
            (-1 if each.side == ">=" else 1) * limits[nominal.program.rows.index(each.limit)]
            for each in added.values()
        ]
        parts = equations, casadi.vertcat(measured, *sensed), outputs
        slopes = [casadi.jacobian(part, casadi.vertcat(*symbols)) for part in parts]
        at = nominal.optimum.x, np.zeros(len(self.rate_size)), nominal.d
        residual, y, z = map(as_sparse, casadi.Function("slopes", symbols, slopes)(*at))

        first_d = n + len(self.rate_size)
        unknown = [*self.algebraic, *range(n, first_d)]
        known = [*self.states, *self.inputs.values(), *range(first_d, first_d + len(nominal.d))]
        size = np.append(nominal.optimum.size[self.algebraic], self.rate_size)
        try:
            factors = SparseLU(residual[:, unknown] @ sparse.diags_array(size))
        except Singular as singular:
            raise InputError(
                f"The states and the inputs ({listing(self.inputs)}) do not determine "
                f"{listing(taking_part(singular.columns, self._unknowns))}, and they overdetermine "
                f"{listing(taking_part(singular.rows, self._names))}. Choose inputs that can be set "
                "directly. Where an active constraint cannot be held at every instant, write its "
                "controller into the model."
            ) from None
        response = -factors.solve(residual[:, known].toarray())
        # Rounding would pass for a direct effect of an input on a measurement.
        algebraic = response[: len(self.algebraic)]
        algebraic[np.abs(algebraic) < _ROUNDING * np.abs(algebraic).max(axis=0, initial=0.0)] = 0.0
        response *= size[:, None]
        cuts = [len(self.states), len(self.states) + len(self.inputs)]
        A, B, Bd = np.hsplit(response[len(self.algebraic) :][self.rates], cuts)
        C, D, Dd = np.hsplit(y[:, known].toarray() + y[:, unknown] @ response, cuts)
        Cz, Dz, Dzd = np.hsplit(z[:, known].toarray() + z[:, unknown] @ response, cuts)
        return DynamicPlant(
            A=A, B=B, Bd=Bd, C=C, D=D, Dd=Dd, Cz=Cz, Dz=Dz, Dzd=Dzd, Wd=plant.Wd, Wz=plant.Wz,
            states=[nominal.program.variables[position] for position in self.states],
            inputs=list(self.inputs), disturbances=list(plant.disturbances),
            measurements=[*plant.measurements, *added], outputs=self.outputs,
        )  # fmt: skip

    def _overdetermined(
        self, residual: Any, x: Any, rate: Any, own: list[int]
    ) -> tuple[list[int], list[int]]:
        """The rows without a rate that outnumber their algebraic variables, and those variables."""
        rows = np.flatnonzero(np.logical_not(casadi.which_depends(residual, rate, 1, True))).tolist()
        columns = sorted(set(range(x.numel())) - {*own, *self.inputs.values()})
        pattern = casadi.jacobian_sparsity(residual[rows, 0], x[columns, 0])
        incidence = as_sparse(casadi.DM.ones(pattern))
        row_of = maximum_bipartite_matching(incidence, perm_type="row")
        # The overdetermined part of Dulmage and Mendelsohn: all that the rows left unmatched lead to.
        found = set(range(len(rows))) - set(row_of.tolist())
        waiting = list(found)
        carried: set[int] = set()
        while waiting:
            row = waiting.pop()
            for column in set(incidence.indices[incidence.indptr[row] : incidence.indptr[row + 1]]) - carried:
                carried.add(column)
                found.add(row_of[column])
                waiting.append(row_of[column])
        return [rows[row] for row in sorted(found)], [columns[column] for column in sorted(carried)]

    def _pinned_states(
        self, residual: Any, x: Any, d: Any, own: list[int], pinning: list[int], carried: list[int]
    ) -> list[int]:
        """Which of the model's `own` states the rows `pinning` determine, once `carried` are eliminated."""
        optimum, both = self.nominal.optimum, casadi.vertcat(x, d)
        at = np.append(optimum.x, self.nominal.d)
        slopes = casadi.Function("slopes", [both], [casadi.jacobian(residual[pinning, 0], both)])(at).full()
        slopes *= np.append(optimum.size, np.where(self.nominal.d, np.abs(self.nominal.d), 1.0))
        conditions = np.linalg.svd(slopes[:, carried])[0][:, len(carried) :].T
        inputs, disturbances = list(self.inputs.values()), list(range(x.numel(), len(at)))
        for noun, columns in (("a disturbance", disturbances), ("an input", inputs)):
            if (pull := np.abs(conditions @ slopes[:, columns])).max(initial=0.0) > _NO_PULL:
                rows = taking_part(
                    conditions[pull.max(axis=1).argmax()], [self._names[row] for row in pinning]
                )
                raise InputError(
                    f"{listing(rows, 4)} ties a state to {noun}, so it cannot be held when that steps. "
                    "Write its controller, or the valve or lag that smooths the step, into the model."
                )
        order = qr(conditions @ slopes[:, own], mode="r", pivoting=True)[1]
        return [int(k) for k in order[: len(conditions)]]
