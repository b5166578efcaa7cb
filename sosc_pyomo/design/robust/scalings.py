"""Find the best scaling of a matrix by semidefinite programs, and check each by linear algebra."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo._clock import NoAnswerInTime, to_the_end
from sosc_pyomo.analysis.robust import structured
from sosc_pyomo.analysis.robust.structured import DScaling, adjoint, largest_gain, scalar_scaling
from sosc_pyomo.errors import SolverError
from sosc_pyomo.formulations import robust
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.plants.perturbation import BlockStructure, Complex
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.choice import SolverChoice, by_class, is_auto, named_solver, resolve, solver_for
from sosc_pyomo.solvers.run import solve_once
from sosc_pyomo.solvers.solve import load

_MOST_ROUNDS = 25
# These models are scaled as they should be. Clarabel's own scaling costs it the bound in one solve of four.
_ALREADY_SCALED = {"clarabel": {"equilibrate_enable": False}}
_STRIDES = (0.5, 1.0, 2.0, 4.0, 8.0)


@dataclass
class Bracket:
    """What is known of the least norm of the scaled M: it lies between `bound` and `upper`.

    With a `basis`, only the inputs in its span count.
    """

    M: Complex
    structure: BlockStructure
    scaling: DScaling
    upper: float
    bound: float = 0.0
    basis: Complex | None = None

    def scaled(self, scaling: DScaling) -> tuple[Complex, Complex]:
        """The scaled matrix, and an orthonormal basis of its inputs."""
        if self.basis is None:
            return scaling.apply(self.M), np.eye(self.M.shape[1])
        return scaling.apply(self.M), np.linalg.qr(scaling.right @ self.basis)[0]

    def offer(self, scaling: DScaling) -> None:
        M, N = self.scaled(scaling)
        if (norm := float(largest_gain(M @ N))) < self.upper:
            self.scaling, self.upper = scaling, norm

    def prove(self, scaling: DScaling, directions: Complex) -> None:
        """Raise the bound by what these inputs of the scaled matrix show."""
        if self.basis is None:
            proved = structured.unscalable_gain(scaling.apply(self.M), self.structure, directions)
        else:
            # A scaling magnifies the rounding errors of the basis, so the proof is made without it.
            inside = self.basis @ adjoint(self.basis) @ np.linalg.solve(scaling.right, directions)
            proved = structured.unscalable_gain(self.M, self.structure, inside, rounding=1e-13)
        self.bound = max(self.bound, proved)

    def is_within(self, gap: float, floor: float = 0.0) -> bool:
        return self.upper * (1 - gap) <= max(self.bound, floor)


def require_sdp_solver(solver: SolverChoice) -> None:
    """Raise at once if the named solver takes no SDP, whether or not one turns out to be needed."""
    named = by_class(solver)
    if not isinstance(solver, Mapping) and not is_auto(solver) and "SDP" not in named:
        raise SolverError(
            f"{resolve(solver).name} does not solve SDP problems. Use clarabel, scs, mosek or 'auto'."
        )


class Scaler:
    """Solves the programs of one analysis, and remembers which `solvers` did and the latest `failure`."""

    def __init__(self, solver: SolverChoice, gap: float) -> None:
        require_sdp_solver(solver)
        self.solver, self.gap = solver, SolveOptions(gap=gap).gap
        self.solvers: dict[str, None] = {}
        self.failure = ""
        # Whether the time limit has refused a program. The others are as large, so none is tried after it.
        self.is_late = False

    @property
    def solver_names(self) -> str:
        return ", ".join(self.solvers) or "closed form"

    def start(self, M: Complex, structure: BlockStructure) -> tuple[list[Bracket], structured.Alignment]:
        """Brackets for a stack of matrices, from balancing and the power iteration."""
        balanced = scalar_scaling(structure, structured.balancing_factors(M, structure))
        scaled = balanced.apply(M)
        _, values, right = np.linalg.svd(scaled)
        size = np.where(values[:, :1, None] > 0, values[:, :1, None], 1.0)
        found = structured.align(scaled / size, structure, right[:, 0].conj())
        found = found._replace(lower=found.lower * size[:, 0, 0], perturbation=found.perturbation / size)
        brackets = [
            Bracket(M[k], structure, balanced.at(k), float(values[k, 0]), float(found.lower[k]))
            for k in range(len(M))
        ]
        # A solver that the user names finds the scalings itself.
        if "SDP" not in by_class(self.solver):
            aligned = balanced.then(scalar_scaling(structure, found.factors))
            for k, bracket in enumerate(brackets):
                bracket.offer(aligned.at(k))
        return brackets, found

    def tighten(self, bracket: Bracket, floor: float = 0.0) -> None:
        """Narrow the bracket to the gap, or until it lies below `floor`.

        Each round maximizes the margin at the present norm and rescales by the answer. That is
        Dinkelbach's method, which converges faster than linearly, and keeps every program well scaled.
        """
        floor, stalled = max(floor, 1e-12 * bracket.upper), 0
        for _ in range(_MOST_ROUNDS):
            if bracket.is_within(self.gap, floor) or stalled == 2 or self.is_late:
                return
            M, N = bracket.scaled(bracket.scaling)
            model = pyo.ConcreteModel()
            with self.unless_late():
                reached = without_dust(M @ N @ adjoint(N) / bracket.upper)
                model.mu = robust.mu_margin(reached, bracket.structure, basis=without_dust(N))
                model.objective = pyo.Objective(expr=-model.mu.margin)
                model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
            if self.attempt(model, is_rough=True) is None:
                return

            width, scaling = bracket.upper - bracket.bound, bracket.scaling
            # Longer strides reach a scaling that is best only in the limit.
            for stride in _STRIDES:
                bracket.offer(scaling.then(solved_scaling(model.mu.X, bracket.structure, stride)))
            # Blocks whose multipliers vanish may be scaled far enough, and further only magnifies rounding.
            bracket.offer(scaling.then(solved_scaling(model.mu.X, bracket.structure, keep_below=1e-5)))
            if (Z := model.dual.get(model.mu.contraction)) is not None:
                values, vectors = np.linalg.eigh(Z)
                for share in (1e-14, 1e-5):
                    kept = values > share * values[-1]
                    directions = N @ vectors[:, kept] * np.sqrt(values[kept])
                    bracket.prove(scaling, directions)
            stalled = 0 if bracket.upper - bracket.bound < 0.99 * width else stalled + 1

    def tighten_peak(self, brackets: list[Bracket], floor: float = 0.0) -> None:
        """Tighten only the brackets that may hold the largest value."""
        best = None
        for bracket in sorted(brackets, key=lambda bracket: -bracket.upper):
            floor = max(floor, *(other.bound for other in brackets))
            if best is not None and not bracket.is_within(self.gap, floor):
                bracket.offer(best)
            self.tighten(bracket, floor)
            best = bracket.scaling

    def attempt(self, model: Any, *, is_rough: bool = False) -> float | None:
        """`solve`, where an answer is already at hand. After a failure it stays, and None is returned."""
        if self.is_late:
            return None
        try:
            with self.unless_late():
                bound = self.solve(model, is_rough=is_rough)
                return -np.inf if bound is None else bound
        except SolverError as failure:
            # This raises if the named solver cannot take the model at all, which is no mere failure.
            with to_the_end():
                named_solver(Problem(model), self.solver)
            self.failure = str(failure)
        return None

    @contextmanager
    def unless_late(self) -> Iterator[None]:
        try:
            yield
        except NoAnswerInTime as stop:
            self.is_late, self.failure = True, str(stop)

    def solve(self, model: Any, *, is_rough: bool = False) -> float | None:
        """Solve and load a model that is known to be feasible, and return its bound."""
        problem = Problem(model)
        # After a failure, a second solver would take long and be less accurate.
        chosen = solver_for(problem, self.solver)
        native = _ALREADY_SCALED.get(chosen.name, {})
        # These objectives are scaled to about 1.
        options = SolveOptions(
            gap=min(self.gap, 1e-6),
            native=native,
            _needs="point" if is_rough else "proof",
            _negligible=min(self.gap, 1e-3) / 4,
        )
        try:
            name, outcome = solve_once(problem, chosen, options)
        except SolverError as failure:
            if not native or isinstance(failure, NoAnswerInTime):
                raise
            name, outcome = solve_once(problem, chosen, SolveOptions())
        if outcome.termination == "cancelled":
            raise KeyboardInterrupt
        if outcome.values is None:
            raise SolverError(f"{name} found no solution of a scaling problem that has one.")
        load(problem, outcome)
        self.solvers[name] = None
        return outcome.bound


def without_dust(M: Complex) -> Complex:
    """A matrix of about size 1, less the entries that are too small for a solver to scale."""
    return np.where(abs(M.real) > 1e-10, M.real, 0) + 1j * np.where(abs(M.imag) > 1e-10, M.imag, 0)


def solved_scaling(
    X: Any, structure: BlockStructure, stride: float = 1.0, keep_below: float = 0.0
) -> DScaling:
    """The scaling X^(stride / 2) from solved multipliers. A last block that they leave out has 1."""
    reads, drives = X.reads.value, X.drives.value
    left, right = (np.eye(size, dtype=complex) for size in structure.shape)
    for part in structure.parts:
        if part.reads.stop > len(reads):
            break
        if part.repeated:
            values, vectors = np.linalg.eigh(reads[part.reads, part.reads])
            factors = np.clip(np.maximum(values, 1e-12) ** (stride / 2), 1e-4, 1e4)
            left[part.reads, part.reads] = right[part.drives, part.drives] = (
                vectors * factors @ adjoint(vectors)
            )
        elif (x := max(drives[part.drives.start, part.drives.start].real, 1e-12)) > keep_below:
            factor = x ** (stride / 2)
            left[part.reads] *= max(factor, 1e-6)
            right[part.drives] *= max(factor, 1e-6)
    return DScaling(left, right)
