"""Dynamic output feedback with the least H-infinity norm."""

from __future__ import annotations

from itertools import product
from time import perf_counter
from typing import NamedTuple

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis.feedback.norms import system_norm
from sosc_pyomo.analysis.feedback.reduction import Balancing
from sosc_pyomo.analysis.feedback.scaling import scaled
from sosc_pyomo.analysis.feedback.stability import require_stabilizable
from sosc_pyomo.analysis.robust.central import central_controller, least_level
from sosc_pyomo.analysis.robust.interconnection import Diagram
from sosc_pyomo.analysis.robust.systems import close_loop
from sosc_pyomo.design.robust.scalings import Scaler
from sosc_pyomo.errors import InfeasibleError, InputError, SolverError, require_amount
from sosc_pyomo.formulations import robust
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.generalized import GeneralizedPlant
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.state_space import StateSpace
from sosc_pyomo.plants.uncertain import UncertainPlant
from sosc_pyomo.results.base import prove
from sosc_pyomo.results.robust import SynthesisResult
from sosc_pyomo.solvers.choice import SolverChoice, by_class
from sosc_pyomo.solvers.run import as_one_run

_MOST_STATES = 24
_MOST_RESCALINGS = 5
_AGREEMENT = 1e-3
_SLACKS = (1, 4, 16, 64)
# A solver's error grows with the variables, and where it exceeds the margin the loop can be unstable.
_MARGINS = (1e-7, 1e-5, 1e-4)
# The share by which a controller's norm may pass the level that it was designed for.
_LEVEL_ERROR = 1e-6


class Synthesized(NamedTuple):
    controller: StateSpace
    norm: float
    bound: float | None


@as_one_run(limited=True)
def hinf_synthesis(
    plant: GeneralizedPlant,
    *,
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
    gap: float = 0.01,
) -> SynthesisResult:
    """A controller of the plant's order, with an H-infinity norm from w to z within `gap` of the least.

    Parameters
    ----------
    plant
        The plant, with the disturbances and the outputs that define the norm.
    solver
        A solver's name or object, or a mapping from problem class to solver, as for `solve`.
    time_limit
        The seconds after which the best verified answer so far is returned.
    gap
        The least norm itself often needs infinite gains, which is why the default is 1 %.

    Returns
    -------
    SynthesisResult
        With its `norm`, and the `controller` as (A, B, C, D) for u = +K y.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.GeneralizedPlant(A=-1, B1=[[1, 0]], B=1, C1=[[1], [0]], D12=[[0], [1]], C=1, D21=[[0, 1]])
    >>> sp.hinf_synthesis(plant).norm < 0.75
    True
    """
    started = perf_counter()
    p, scaler = (
        require_kind(plant, GeneralizedPlant),
        Scaler(solver, require_amount("gap", gap, positive=True)),
    )
    D = np.block([[p.D11, p.D12], [p.D21, p.D22]])
    system = StateSpace(p.A, np.hstack([p.B1, p.B]), np.vstack([p.C1, p.C]), D, p.dt)
    controller, norm, bound = synthesize(system, p.ny, p.nu, scaler, gap)
    return SynthesisResult(
        **prove(norm, bound, gap=gap),
        controller=controller,
        norm=norm,
        solver=scaler.solver_names,
        seconds=perf_counter() - started,
    )


def synthesize(
    system: StateSpace, ny: int, nu: int, scaler: Scaler, gap: float, *, bounded: bool = True
) -> Synthesized:
    """The best controller found from the system's last outputs to its last inputs, with its checked norm.

    Unless a solver is named, the central controller is tried before the LMIs. If it does what its formulas
    promise, they are solved only for the bound, and only if that is wanted.
    """
    problem, found, failure = _ScaledSystem(system, ny, nu), [], "none of them stabilizes the plant"

    def offer(K: StateSpace | None) -> None:
        if K is not None:
            K = problem.in_plant_units(K)
            found.append(Synthesized(K, system_norm(close_loop(system, K), norm="hinf"), None))

    def reached(level: float) -> bool:
        return any(design.norm <= level * problem.unit * (1 + _LEVEL_ERROR) for design in found)

    # Near the least norm, rounding may spoil a design. The next is then asked for less.
    shares = [1 + 0.8 * gap * slack for slack in _SLACKS]
    for share in shares if problem.regular and "SDP" not in by_class(scaler.solver) else ():
        offer(central_controller(problem.plant, share))
        if reached(share * (1 + 0.2 * gap)):
            if not bounded:
                return min(found, key=lambda design: design.norm)
            break
    least, bound = problem.least_norm(scaler)
    for share, margin in product(shares, _MARGINS):
        if reached(level := max(least, 1e-4) * share) or reached(least * (1 + gap)):
            break
        model = pyo.ConcreteModel()
        model.design = robust.hinf_controller(problem.plant, level=level, margin=margin)
        model.objective = pyo.Objective(expr=model.design.size)
        try:
            scaler.solve(model)
            offer(model.design.controller())
        except (SolverError, np.linalg.LinAlgError) as cause:
            failure = str(cause)
    if not found or (best := min(found, key=lambda design: design.norm)).norm == np.inf:
        raise SolverError(f"No H-infinity controller was found ({failure}). Add noise and an input weight.")
    # A controller below the solver's bound shows that the bound is none.
    return best if bound is None or best.norm < bound else best._replace(bound=bound)


def least_nominal_norm(
    plant: UncertainPlant, measurements: tuple[str, ...], scaler: Scaler
) -> tuple[float, float]:
    """The least H-infinity norm without the model error, and a lower bound on it."""
    diagram = Diagram(plant.replace(uncertainty=()), measurements)
    try:
        problem = _ScaledSystem(system := diagram.state_space(), len(diagram.y), len(diagram.u))
        # A controller that stays below 1 settles the test with no LMI.
        if problem.regular and (K := central_controller(problem.plant, 1.001)) is not None:
            norm = system_norm(close_loop(system, problem.in_plant_units(K)), norm="hinf")
            if norm < min(1, 1.002 * problem.unit):
                return norm, 0.0
        least, bound = problem.least_norm(scaler)
    except InfeasibleError:
        return np.inf, np.inf
    except InputError as cause:
        raise SolverError(str(cause)) from cause
    return least * problem.unit, bound or 0.0


class _ScaledSystem:
    """The system without its feedthrough from u to y, scaled, and in a balanced minimal realization."""

    def __init__(self, system: StateSpace, ny: int, nu: int) -> None:
        self.D22 = system.D[-ny:, -nu:]
        D = system.D.copy()
        D[-ny:, -nu:] = 0
        if not len(system.A):
            raise InputError("The plant and its weights have no dynamics, so there is nothing to synthesize.")
        self.units = scaled(GeneralizedPlant.from_system(system._replace(D=D), ny=ny, nu=nu))
        require_stabilizable(self.units.plant, self.units.time)
        self.plant, self.unit, self.dt = _minimal(self.units.plant), self.units.norm_unit("hinf"), system.dt
        if (level := least_level(self.units.plant)) is not None:
            # Beside a near-integrator, a state that matters can look negligible. The level then shifts.
            above, below = (central_controller(self.plant, level * (1 + step)) for step in (1e-3, -1e-3))
            if above is None or below is not None:
                self.plant = self.units.plant
        self.regular = level is not None
        if level is not None:
            I = np.eye(self.plant.nx)
            self.plant, self.unit = _rescaled(self.plant, I, I, level), self.unit * level

    def least_norm(self, scaler: Scaler) -> tuple[float, float | None]:
        """The least norm of the scaled plant, and a lower bound in the user's units.

        Large X and Y make a solver stop early, at too high a norm. So the plant is rescaled by each answer
        and solved again, and a bound counts only once two answers agree. The Riccati equations give one.
        """
        if self.plant.nx > _MOST_STATES:
            raise InputError(
                f"The weighted plant has {self.plant.nx} states, and the LMIs of H-infinity synthesis are "
                f"limited to {_MOST_STATES}. Reduce the model, or use simpler weights."
            )
        least, bound = self.unit if self.regular else np.inf, None
        for _ in range(_MOST_RESCALINGS):
            model = pyo.ConcreteModel()
            model.level = level = robust.hinf_level(self.plant)
            model.objective = pyo.Objective(expr=level.norm)
            if (proved := scaler.attempt(model)) is None:
                if least == np.inf:
                    raise SolverError(scaler.failure)
                break
            norm, before = float(level.norm.value), least
            least = min(least, norm * self.unit)
            if abs(norm * self.unit - before) <= _AGREEMENT * least or norm < 1e-6:
                bound = max(min(proved * self.unit, least) * (1 - _AGREEMENT), 0.0)
                break
            self.plant, self.unit = (
                _rescaled(self.plant, level.X.value, level.Y.value, norm),
                self.unit * norm,
            )
        return least / self.unit, bound

    def in_plant_units(self, K: StateSpace) -> StateSpace:
        u, y, rate = self.units.u[:, None], self.units.y, 1 / self.units.time if self.dt is None else 1.0
        A, B, C, D = rate * K.A, rate * K.B / y, u * K.C, u * K.D / y
        # The controller must take the feedthrough back out of y.
        C, D = np.hsplit(np.linalg.solve(np.eye(len(D)) + D @ self.D22, np.hstack([C, D])), [len(A)])
        return StateSpace(A - B @ self.D22 @ C, B - B @ self.D22 @ D, C, D, self.dt)


def _minimal(plant: GeneralizedPlant) -> GeneralizedPlant:
    # One more state, which nothing reaches, makes the truncation change coordinates even at full order.
    grown = {name: np.pad(getattr(plant, name), ((0, 1), (0, 0))) for name in ("B1", "B")}
    grown |= {name: np.pad(getattr(plant, name), ((0, 0), (0, 1))) for name in ("C1", "C")}
    A = np.pad(plant.A, (0, 1))
    A[-1, -1] = -0.5
    balancing = Balancing(plant.replace(A=A, **grown, states=None))
    return _evened(plant, balancing.truncated(min(balancing.order_for(1e-11), plant.nx)))


def _evened(plant: GeneralizedPlant, reduced: GeneralizedPlant) -> GeneralizedPlant:
    """The reduced plant, in coordinates in which its inputs and outputs are equally large."""
    if reduced.nx > plant.nx:
        return plant
    p = reduced
    into, out = np.linalg.norm(np.hstack([p.B1, p.B])), np.linalg.norm(np.vstack([p.C1, p.C]))
    size = np.sqrt(into / out) if into and out else 1.0
    return p.replace(B1=p.B1 / size, B=p.B / size, C1=p.C1 * size, C=p.C * size)


def _rescaled(p: GeneralizedPlant, X: Array, Y: Array, norm: float) -> GeneralizedPlant:
    """The plant with this norm as its unit, in the coordinates that make X and Y one diagonal matrix."""
    try:
        R, S = np.linalg.cholesky(X), np.linalg.cholesky(Y)
        left, values, right = np.linalg.svd(S.T @ R)
        T, inverse = R @ right.T / np.sqrt(values), (S @ left / np.sqrt(values)).T
    except np.linalg.LinAlgError:
        T = inverse = np.eye(p.nx)
    root = np.sqrt(norm)
    return p.replace(
        A=inverse @ p.A @ T, B1=inverse @ p.B1 / root, B=inverse @ p.B, C1=p.C1 @ T / root, C=p.C @ T,
        D11=p.D11 / norm, D12=p.D12 / root, D21=p.D21 / root,
    )  # fmt: skip
