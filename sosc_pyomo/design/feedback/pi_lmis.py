"""The LMI iterations for PI loops and H together: Algorithms 4 to 8 of Klemets (2019)."""

from typing import Any

import numpy as np

from sosc_pyomo.design.feedback.alternation import Alternation, Controller
from sosc_pyomo.design.feedback.pi_problem import PIProblem
from sosc_pyomo.design.feedback.plan import NormOptions
from sosc_pyomo.design.feedback.search import NormSearch
from sosc_pyomo.errors import SolverError
from sosc_pyomo.formulations.feedback import ideal_pi, parallel_pi
from sosc_pyomo.modeling import MatrixVar, block_diag, entrywise, sum_squares, trace
from sosc_pyomo.plants.generalized import GeneralizedPlant
from sosc_pyomo.plants.labelled import Array

# The ADMM penalty for a distance from the structure as large as H itself, over the first objective.
_RHO = 10.0
# A restrained iteration moves more slowly, so its penalty starts lower and grows by the round.
_RESTRAINED_RHO, _RHO_GROWTH = 1.0, 1.2
# The price of one more measurement, as a share of the objective: at first, and its growth by the round.
_FIRST_PRICE, _PRICE_GROWTH, _MOST_ROUNDS = 2e-3, 1.6, 20
_UNUSED = 1e-3
_STALLED = (
    "Towards a structure, the LMI iteration has often stalled far above a local optimum. "
    'method="auto" goes on from there.'
)


class LoopIteration:
    """The iteration on one model of the process. Each design is offered to `search`."""

    def __init__(
        self, problem: PIProblem, process: GeneralizedPlant, plan: NormOptions, search: NormSearch
    ) -> None:
        self.problem, self.process, self.plan, self.search = problem, process, plan, search
        # Only the ideal form has the matrix Q that frees H for the normalization in the loss.
        self.form = "ideal" if problem.loss_weight else problem.settings.form
        weights = []
        if self.form == "parallel":
            # This form does not measure its integrators. A state feedback is within reach of an output
            # feedback only if it does not lean on them, which a weight on them brings about.
            inputs = np.maximum(problem.effort.ravel() ** 2, 1e-5)
            weights = [
                np.concatenate(
                    [np.full(process.nx, 1e-10), np.full(process.nu, on_integrators), times * inputs]
                )
                for on_integrators, times in ((0.1, 1.0), (1.0, 10.0), (0.01, 10.0), (0.01, 1000.0))
            ]
        self._weights = weights
        self._is_restrained = bool(problem.loss_weight) and plan.norm == "hinf"
        self.alternation = self._fresh()

    def _fresh(self) -> Alternation:
        plant, plan = self.problem.augmented(self.process, self.form), self.plan
        return Alternation(
            plant, plan.norm, plan.solver, plan.run, self._weights, restrained=self._is_restrained
        )

    def tune(self) -> None:
        """Algorithms 4 and 5; with a weight on the loss, Algorithm 7; with a structure too, Algorithm 8."""
        problem = self.problem
        if not problem.loss_weight:
            self._iterate(self._loops(problem.bases), self.plan.iterations)
        elif (controller := self._trading(problem.common_basis)) is None:
            return
        elif problem.freedom.mask.all():
            self._iterate(controller, self.plan.iterations)
            if self._is_restrained and self.plan.method == "lmi":
                self._without_restraint()
        else:
            self._toward_structure(controller)

    def _without_restraint(self) -> None:
        """The source's own steps often end early, but are longer, and may get further before they do."""
        notes, self._is_restrained = dict(self.plan.run.notes), False
        self.alternation = self._fresh()
        if (controller := self._trading(self.problem.common_basis)) is not None:
            self._iterate(controller, self.plan.iterations)
        self.plan.run.notes = notes

    def ranking(self, n: int) -> list[int]:
        """The measurements, best first, as a rising reweighted l1 penalty drops them until n are left.

        This is Algorithm 6, or Algorithm 7 with its lambda if the loss has a weight.
        """
        problem = self.problem
        controller = (
            self._trading(problem.common_basis) if problem.loss_weight else self._loops(problem.bases)
        )
        if controller is not None:
            self._iterate(controller, 3)
        if controller is None or (last := self.alternation.last) is None:
            raise SolverError("The measurements could not be ranked. " + " ".join(self.plan.run.notes))
        signal = np.sqrt(problem.balancing.covariance.diagonal())
        size = abs(last.controller.H.value).sum(axis=0) * signal
        price, rounds_used, last_size = _FIRST_PRICE * last.objective, np.zeros(len(size)), size.copy()

        def sparse() -> Any:
            block = controller()
            block.size = MatrixVar(*block.H.shape)
            block.above = entrywise(block.size - block.H, lower=0.0)
            block.below = entrywise(block.size + block.H, lower=0.0)
            weights = np.outer(signal / (size + 10 * _UNUSED * size.max()), np.ones(block.H.shape[0]))
            block.penalty = getattr(block, "penalty", 0.0) + price * trace(block.size @ weights)
            return block

        for number, iterate in enumerate(self.alternation.iterates(sparse, _MOST_ROUNDS, tolerance=0.0), 1):
            size = abs(iterate.controller.H.value).sum(axis=0) * signal
            used = size > _UNUSED * size.max()
            rounds_used[used], last_size[used] = number, size[used] / size.max()
            if used.sum() <= n:
                break
            price *= _PRICE_GROWTH
        return list(np.lexsort((-last_size, -rounds_used)))

    def _loops(self, bases: list[Array]) -> Controller:
        formulation = parallel_pi if self.form == "parallel" else ideal_pi
        return lambda: formulation(bases, least_rate=self.problem.least_rate)

    def _iterate(self, controller: Controller, iterations: int) -> None:
        problem = self.problem
        exact = self.process is problem.process and (self.form == "parallel" or not problem.effort[1].any())
        for iterate in self.alternation.iterates(controller, iterations, stabilizing=self._stabilizing):
            proves = exact and (not problem.loss_weight or problem.freedom.mask.all())
            self.search.offer(problem.nearest(*iterate.controller.loops()), iterate.bound if proves else None)

    def _stabilizing(self) -> Array | None:
        problem = self.problem
        guesses = problem.guesses(self.process, self.plan.run.random)
        if (theta := self.search.first_stable(guesses, problem.augmented(self.process))) is None:
            return None
        H, rates = problem.loops(theta)
        return problem.gain(theta) if self.form == "parallel" else -block_diag(H, np.diag(rates)).value

    def _trading(self, basis: Array) -> Controller | None:
        """Loops with the loss as a penalty, which is quadratic in H once H Gy is fixed.

        Fixing H Gy also fixes the scale of the LMI's multiplier, so Juu^(1/2) is feasible only in lucky
        units. It is fixed where a first iteration, on the H of least loss, has put it.
        """
        problem, nu = self.problem, self.process.nu
        G, Y = basis @ problem.G, basis @ problem.Y
        least_loss = np.linalg.lstsq(Y @ Y.T + G @ G.T * (Y**2).sum() / (G**2).sum(), G)[0].T @ basis
        self._iterate(self._loops([problem.whitened(least_loss)] * nu), 2)
        if self.alternation.last is None:
            return None
        normalized = np.linalg.inv(self.alternation.last.controller.H.value @ problem.G)
        loops, noise = self._loops([basis] * nu), np.sqrt(problem.loss_weight / 2) * problem.Y
        noise = np.linalg.qr(noise.T).R.T

        def controller() -> Any:
            block = loops()
            block.error = MatrixVar(nu, noise.shape[1])
            block.gain = entrywise(normalized @ block.H @ problem.G, equals=np.eye(nu))
            block.loss = entrywise(normalized @ block.H @ noise, equals=block.error)
            block.penalty = sum_squares(block.error)
            return block

        return controller

    def _toward_structure(self, trading: Controller) -> None:
        """ADMM on H = Q Hs, with Hs in the structure."""
        problem, last = self.problem, self.alternation.last
        assert last is not None
        H, Q = last.controller.H.value, last.controller.Q.value
        rho, dual = (
            (_RESTRAINED_RHO if self._is_restrained else _RHO) * last.objective / np.vdot(H, H),
            np.zeros_like(H),
        )

        def nearest(Q: Array, target: Array) -> Array:
            terms = [np.outer(Q[:, i], row).ravel() for i, basis in enumerate(problem.bases) for row in basis]
            coefficients = np.linalg.lstsq(np.array(terms).T, target.ravel())[0]
            return problem.loops(np.append(coefficients, np.zeros(len(Q))))[0]

        structured = nearest(Q, H)

        def controller() -> Any:
            block = trading()
            block.distance = MatrixVar(*H.shape)
            block.split = entrywise(
                np.sqrt(rho / 2) * (block.H - block.Q @ structured + dual), equals=block.distance
            )
            block.penalty += sum_squares(block.distance)
            return block

        for iterate in self.alternation.iterates(controller, self.plan.iterations, tolerance=0.0):
            before, H, Q = H, iterate.controller.H.value, iterate.controller.Q.value
            structured = nearest(Q, H + dual)
            dual += H - Q @ structured
            self.search.offer(problem.nearest(structured, iterate.controller.loops()[1]))
            if max(np.linalg.norm(H - Q @ structured), np.linalg.norm(H - before)) < 1e-3 * np.linalg.norm(H):
                break
            if self._is_restrained:
                rho, dual = rho * _RHO_GROWTH, dual / _RHO_GROWTH
        if self._is_restrained or self.search.best is None:
            # What is left of the distance is mended by tuning the loops on the structured rows themselves.
            if self.plan.method == "lmi":
                self.plan.run.notes[_STALLED] = None
            self.alternation = self._fresh()
            self._iterate(
                self._loops([problem.whitened(row[None]) for row in structured]), self.plan.iterations
            )
