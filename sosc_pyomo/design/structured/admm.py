"""ADMM for a structured H (Klemets 2019, Algorithms 2 and 3), in the scaled units of its QPs."""

from collections.abc import Callable
from dataclasses import dataclass
from time import perf_counter

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from sosc_pyomo._clock import NoAnswerInTime
from sosc_pyomo.analysis.combination import least_loss
from sosc_pyomo.analysis.scaling import ScaledPlant, scale
from sosc_pyomo.formulations import structured
from sosc_pyomo.plants.labelled import Array, Mask
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.choice import SolverChoice, is_auto
from sosc_pyomo.solvers.solve import solve_with

_MOST_ITERATIONS, _TOLERANCE = 1500, 1e-6
# rho grows by this factor, up to this limit, when the merit (5.80) rises by this share.
_GROWTH, _LARGEST_RHO, _RISE = 2.0, 1e6, 1e-3
# Takes (rho, multiplier, Q or None, H_hat or None), and gives h and the factor that was None.
Step = Callable[[float, Array, Array | None, Array | None], tuple[Array, Array]]


@dataclass(frozen=True, eq=False)
class AdmmRun:
    """The structured H of least loss among the iterates, in the plant's units, and how the iteration went."""

    H: Array
    history: pd.DataFrame
    has_converged: bool
    solver: str


def admm(
    plant: SteadyStatePlant,
    rows: list[int],
    mask: Mask,
    *,
    rho: float | None = None,
    solver: SolverChoice = "auto",
    options: SolveOptions,
) -> AdmmRun:
    """Split H = Q H_hat, and alternate between the factors. No `rho` starts it at 1 and adapts it."""
    started = perf_counter()
    scaled = scale(plant, rows, least_loss(plant, rows))
    used: set[str] = set()
    step = (
        closed_form_step(scaled, mask)
        if is_auto(solver)
        else _qp_step(plant, scaled, mask, solver, options, used)
    )
    Y = np.hstack([scaled.D, np.diag(scaled.noise)])
    penalty, Q, multiplier = rho or 1.0, np.eye(plant.nu), np.zeros(mask.shape)
    h, merit, best = multiplier, np.inf, (np.inf, 1.0 * mask)
    history: list[tuple[float, ...]] = []
    has_converged = False
    while len(history) < _MOST_ITERATIONS and not has_converged:
        previous_h, previous_merit = h, merit
        try:
            H_hat = step(penalty, multiplier, Q, None)[1]
            h, Q = step(penalty, multiplier, None, H_hat)
        except (NoAnswerInTime, KeyboardInterrupt):
            break
        residual = h - Q @ H_hat
        multiplier = multiplier + residual
        merit = float(np.square(h @ Y).sum() + np.square(multiplier).sum()) / 2
        loss = _loss(H_hat, scaled.G, Y) * scaled.unit
        best = min(best, (loss, H_hat), key=lambda pair: pair[0])
        misfit, change = float(np.linalg.norm(residual)), float(np.linalg.norm(h - previous_h))
        history.append((loss, merit, misfit, change, penalty))
        has_converged = max(misfit, penalty * change) <= _TOLERANCE * float(np.linalg.norm(h))
        # (5.84) is printed with this test reversed.
        if rho is None and merit > previous_merit * (1 + _RISE):
            penalty = min(_GROWTH * penalty, _LARGEST_RHO)
        if options.time_limit is not None and perf_counter() - started > options.time_limit:
            break
    table = pd.DataFrame(
        history,
        pd.RangeIndex(1, len(history) + 1, name="iteration"),
        ["loss", "merit", "residual", "change", "rho"],
    )
    return AdmmRun(best[1] / scaled.size, table, has_converged, ", ".join(sorted(used)) or "closed form")


def closed_form_step(scaled: ScaledPlant, mask: Mask) -> Step:
    """The solutions of `structured.admm_step`. The free factor is a projection, which leaves only h."""
    nu, n = mask.shape
    C = scaled.D @ scaled.D.T + np.diag(scaled.noise**2)
    patterns, pattern_of = np.unique(mask.T, axis=0, return_inverse=True)
    cost, gain = (np.asarray(np.kron(np.eye(nu), block)) for block in (C, scaled.G))
    columns = np.arange(n)

    def step(rho: float, multiplier: Array, Q: Array | None, H_hat: Array | None) -> tuple[Array, Array]:
        if H_hat is not None:
            inverse = np.linalg.pinv(H_hat)
            outside = rho * (np.eye(n) - inverse @ H_hat)
            h = _least(C + outside, outside @ multiplier.T, scaled.G, np.eye(nu)).T
            return h, (h + multiplier) @ inverse
        Q = np.asarray(Q)
        inverses = (np.linalg.pinv(Q * patterns[:, None, :]) * patterns[:, :, None])[pattern_of.ravel()]
        outside = np.zeros((nu, n, nu, n))
        outside[:, columns, :, columns] = rho * (np.eye(nu) - Q @ inverses)
        outside = outside.reshape(nu * n, nu * n)
        h = _least(cost + outside, outside @ multiplier.ravel(), gain, np.eye(nu).ravel()).reshape(nu, n)
        return h, np.einsum("jik,kj->ij", inverses, h + multiplier)

    return step


def _least(P: Array, q: Array, A: Array, b: Array) -> Array:
    """The x that minimizes x' P x / 2 + q' x subject to A' x = b."""
    size = len(P)
    system = np.zeros((size + len(b), size + len(b)))
    system[:size, :size], system[:size, size:], system[size:, :size] = P, A, A.T
    # With no noise P is singular, and this picks the shortest of the solutions.
    system[np.arange(size), np.arange(size)] += 1e-12
    return np.asarray(np.linalg.solve(system, np.concatenate([-q, b]))[:size])


def _qp_step(
    plant: SteadyStatePlant,
    scaled: ScaledPlant,
    mask: Mask,
    solver: SolverChoice,
    options: SolveOptions,
    used: set[str],
) -> Step:
    started = perf_counter()
    structure = pd.DataFrame(mask, columns=list(scaled.names))

    def step(rho: float, multiplier: Array, Q: Array | None, H_hat: Array | None) -> tuple[Array, Array]:
        model = pyo.ConcreteModel()
        model.step = block = structured.admm_step(
            plant,
            measurements=scaled.names,
            structure=structure,
            rho=rho,
            multiplier=multiplier,
            Q=Q,
            H_hat=H_hat,
        )
        model.objective = pyo.Objective(expr=block.lagrangian)
        used.add(solve_with(model, solver, options.since(started)).solver)
        h, factor = (
            np.reshape([entry.value or 0.0 for entry in variable.values()], (plant.nu, -1))
            for variable in (block.h, block.Q if Q is None else block.H_hat)
        )
        return h, factor

    return step


def _loss(h: Array, G: Array, Y: Array) -> float:
    try:
        return float(np.square(np.linalg.solve(h @ G, h @ Y)).sum())
    except np.linalg.LinAlgError:
        return np.inf
