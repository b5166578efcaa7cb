"""Algorithms 4 and 5 of Klemets (2019): two LMIs in turn, each of which can only lower the bound."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyomo.environ as pyo
import scipy.linalg

from sosc_pyomo._clock import NoAnswerInTime
from sosc_pyomo._progress import progress
from sosc_pyomo.analysis.feedback.norms import Norm, norm_of
from sosc_pyomo.analysis.feedback.state_feedback import state_feedback, under_state_feedback
from sosc_pyomo.design.feedback.run import FeedbackRun
from sosc_pyomo.errors import InfeasibleError, SolverError
from sosc_pyomo.formulations.feedback import norm_bound
from sosc_pyomo.modeling import LMI, MatrixVar, sum_squares
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.plants.generalized import GeneralizedPlant
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.solvers.base import Solver
from sosc_pyomo.solvers.choice import SolverChoice, by_class, solver_for

# Step 1 can be infeasible for a stabilizing state feedback, so it is tried with each of these
# weights, as multiples of the inputs' own.
_EXTRA_WEIGHTS = (1e-3, 0.1, 10.0)

# What it costs to change the auxiliary gain by its own size, as a share of the objective.
_RESTRAINT = 1e-2

# Makes a block with `Phi1` and `Phi2`, and perhaps a `penalty` to be added to the squared norm.
Controller = Callable[[], Any]


class Iterate(NamedTuple):
    """A solved controller block, the LMI's bound on its norm, the objective, and the auxiliary gain."""

    controller: Any
    bound: float
    objective: float
    auxiliary: Array


def lmi_solver(choice: SolverChoice) -> Solver:
    """The solver of a whole iteration. `auto` is settled once, so that a hard LMI is not tried on each."""
    model = pyo.ConcreteModel()
    model.X = MatrixVar(1)
    model.lmi = LMI(model.X >> 0)
    return solver_for(Problem(model), by_class(choice))


class Alternation:
    """The iteration on one plant. It holds the auxiliary gain, so it can go on with another controller.

    It starts from the best of some optimal state feedbacks, which have these extra `weights` on [x; u].

    The best auxiliary gain of an H-infinity problem often lies at infinity, and P grows with it until the
    next LMI has no interior that a solver can find. A `restrained` iteration puts a price on the gain's
    change, and then takes the states in which P is the identity.
    """

    def __init__(
        self,
        plant: GeneralizedPlant,
        norm: Norm,
        solver: Solver,
        run: FeedbackRun,
        weights: Sequence[Any] = (),
        *,
        restrained: bool = False,
    ) -> None:
        self.norm, self.solver, self.run, self._is_restrained = norm, solver, run, restrained
        self.auxiliary: Array | None = None
        self.last: Iterate | None = None
        own = float(np.clip(np.linalg.norm(plant.D12, 2) ** 2 or 1e-4, 1e-8, 1.0))
        gains = (
            state_feedback(plant, weight) for weight in weights or [own * extra for extra in _EXTRA_WEIGHTS]
        )
        self._state_feedback = [F for F in gains if F is not None]
        norms = [norm_of(under_state_feedback(plant, F), norm) for F in self._state_feedback[:1]]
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
                    self.auxiliary, bound = self._auxiliary_step(first)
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
        return Iterate(block, bound, self._unit**2 * pyo.value(model.objective), auxiliary)

    def _auxiliary_step(self, iterate: Iterate) -> tuple[Array, float]:
        plant, before = self.plant, iterate.auxiliary
        model = pyo.ConcreteModel()
        model.auxiliary = auxiliary = MatrixVar(*before.shape)
        price: Any = 0.0
        if self._is_restrained:
            auxiliary = before + max(abs(before).max(), 1.0) * model.auxiliary
            price = _RESTRAINT * iterate.objective / self._unit**2 * sum_squares(model.auxiliary)
        Phi1, Phi2 = iterate.controller.Phi1.value, iterate.controller.Phi2.value
        model.loop = norm_bound(plant, Phi1=Phi1, Phi2=Phi2, auxiliary=auxiliary, norm=self.norm)
        model.objective = pyo.Objective(expr=model.loop.squared_norm + price)
        bound = self._solve(model)
        if not self._is_restrained:
            return auxiliary.value, bound
        values, vectors = np.linalg.eigh(model.loop.P.value)
        T = vectors / np.sqrt(np.maximum(values, 1e-6 * values[-1]))
        back = np.linalg.inv(T)
        self.plant = plant.replace(
            A=back @ plant.A @ T, B=back @ plant.B, B1=back @ plant.B1, C=plant.C @ T, C1=plant.C1 @ T
        )
        return auxiliary.value @ scipy.linalg.block_diag(T, np.eye(plant.B1.shape[1])), bound

    def _solve(self, model: Any) -> float:
        self.run.step(model, self.solver)
        return self._unit * float(np.sqrt(max(pyo.value(model.loop.squared_norm), 0.0)))
