"""Algorithms 4 and 5 of Klemets (2019): two LMIs in turn, each of which can only lower the bound."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo._progress import progress
from sosc_pyomo.analysis.dynamics.norms import system_norm
from sosc_pyomo.analysis.dynamics.state_feedback import state_feedback, under_state_feedback
from sosc_pyomo.design.feedback.run import Run
from sosc_pyomo.errors import InfeasibleError, SolverError
from sosc_pyomo.formulations.feedback import norm_bound
from sosc_pyomo.modeling import LMI, MatrixVar
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.plants.generalized import GeneralizedPlant
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.solvers.base import NoAnswerInTime, Solver
from sosc_pyomo.solvers.choice import SolverChoice, by_class, solver_for
from sosc_pyomo.solvers.solve import solve_with

# Step 1 can be infeasible for a stabilizing state feedback, so it is tried with each of these
# weights, as multiples of the inputs' own.
_EXTRA_WEIGHTS = (1e-3, 0.1, 10.0)
# Every iterate is verified, so a rough one is of more use than a failure.
_LOOSE = {
    "clarabel": {
        "tol_gap_rel": 1e-6,
        "reduced_tol_feas": 1e-4,
        "reduced_tol_gap_rel": 1e-2,
        "reduced_tol_gap_abs": 1e-3,
    },
    "scs": {"eps_abs": 1e-6, "eps_rel": 1e-6, "max_iters": 5000},
}

# Makes a block with `Phi1` and `Phi2`, and perhaps a `penalty` to be added to the squared norm.
Controller = Callable[[], Any]


class Iterate(NamedTuple):
    """A solved controller block, the LMI's bound on its norm, and the objective with any penalty."""

    controller: Any
    bound: float
    objective: float


def lmi_solver(choice: SolverChoice) -> Solver:
    """The solver of a whole iteration. `auto` is settled once, so that a hard LMI is not tried on each."""
    model = pyo.ConcreteModel()
    model.X = MatrixVar(1)
    model.lmi = LMI(model.X >> 0)
    return solver_for(Problem(model), by_class(choice))


class Alternation:
    """The iteration on one plant. It holds the auxiliary gain, so it can go on with another controller.

    It starts from the best of some optimal state feedbacks, which have these extra `weights` on [x; u].
    """

    def __init__(
        self, plant: GeneralizedPlant, norm: str, solver: Solver, run: Run, weights: Sequence[Any] = ()
    ) -> None:
        self.norm, self.solver, self.run = norm, solver, run
        self.auxiliary: Array | None = None
        self.last: Iterate | None = None
        own = float(np.clip(np.linalg.norm(plant.D12, 2) ** 2 or 1e-4, 1e-8, 1.0))
        gains = (
            state_feedback(plant, weight) for weight in weights or [own * extra for extra in _EXTRA_WEIGHTS]
        )
        self._state_feedback = [F for F in gains if F is not None]
        norms = [system_norm(under_state_feedback(plant, F), norm=norm) for F in self._state_feedback[:1]]
        self._unit = norms[0] if norms and 1e-8 < norms[0] < np.inf else 1.0
        share = self._unit**-0.5
        self.plant = plant.replace(
            B1=plant.B1 * share, D21=plant.D21 * share, C1=plant.C1 * share, D12=plant.D12 * share,
            D11=plant.D11 * share**2,
        )  # fmt: skip

    def iterates(
        self,
        controller: Controller,
        iterations: int,
        *,
        tolerance: float = 1e-3,
        stabilizing: Callable[[], Array | None] = lambda: None,
    ) -> Iterator[Iterate]:
        """Iterate until a round gains less than the share `tolerance`, or a solver fails.

        If no optimal state feedback makes a feasible start, `stabilizing` is asked for a gain K that does.
        """
        before = np.inf
        with progress("LMI iteration") as update:
            for number in range(iterations):
                update(number / iterations, "")
                try:
                    if self.auxiliary is None:
                        first = self._start(controller, stabilizing)
                    else:
                        first = self._controller_step(controller, self.auxiliary)
                    self.last = first
                    yield first
                    self.auxiliary, bound = self._auxiliary_step(first.controller)
                except NoAnswerInTime:
                    raise
                except (SolverError, InfeasibleError) as failure:
                    self.run.notes[f"The LMI iteration ended early: {failure}"] = None
                    return
                after = first.objective - first.bound**2 + bound**2
                if tolerance and after > (1 - tolerance) * before:
                    return
                before = after

    def _start(self, controller: Controller, stabilizing: Callable[[], Array | None]) -> Iterate:
        found = []
        for F in self._state_feedback:
            try:
                found.append(
                    self._controller_step(controller, np.pad(F, ((0, 0), (0, self.plant.B1.shape[1]))))
                )
            except NoAnswerInTime:
                if not found:
                    raise
            except (SolverError, InfeasibleError):
                continue
        if found:
            return min(found, key=lambda iterate: iterate.objective)
        if (K := stabilizing()) is None:
            raise SolverError("it has no feasible start.")
        return self._controller_step(controller, K @ np.hstack([self.plant.C, self.plant.D21]))

    def _controller_step(self, controller: Controller, auxiliary: Array) -> Iterate:
        model = pyo.ConcreteModel()
        model.controller = block = controller()
        model.loop = norm_bound(
            self.plant, Phi1=block.Phi1, Phi2=block.Phi2, auxiliary=auxiliary, norm=self.norm
        )
        penalty = getattr(block, "penalty", 0.0)
        model.objective = pyo.Objective(expr=model.loop.squared_norm + penalty / self._unit**2)
        bound = self._solve(model)
        return Iterate(block, bound, self._unit**2 * pyo.value(model.objective))

    def _auxiliary_step(self, block: Any) -> tuple[Array, float]:
        plant = self.plant
        model = pyo.ConcreteModel()
        model.auxiliary = MatrixVar(plant.nu, plant.nx + plant.B1.shape[1])
        Phi1, Phi2 = block.Phi1.value, block.Phi2.value
        model.loop = norm_bound(plant, Phi1=Phi1, Phi2=Phi2, auxiliary=model.auxiliary, norm=self.norm)
        model.objective = pyo.Objective(expr=model.loop.squared_norm)
        bound = self._solve(model)
        return model.auxiliary.value, bound

    def _solve(self, model: Any) -> float:
        self.run.check_time()
        options = replace(self.run.remaining, native=_LOOSE.get(self.solver.name, {}), _needs="try")
        try:
            result = solve_with(model, self.solver, options)
        except NoAnswerInTime as stop:
            self.run.stopped |= stop.termination == "cancelled"
            self.run.check_time()
            raise SolverError(f"{self.solver.name} reached its iteration limit.") from None
        self.run.solvers[result.solver] = None
        if result.termination == "cancelled":
            raise KeyboardInterrupt
        return self._unit * float(np.sqrt(max(pyo.value(model.loop.squared_norm), 0.0)))
