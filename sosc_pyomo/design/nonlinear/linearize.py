"""The local model at the nominal optimum, with exact derivatives (Klemets 2019, chapter 3)."""

from time import perf_counter

import casadi
import numpy as np
import pandas as pd

from sosc_pyomo.design.nonlinear.nominal import Nominal
from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.modeling.sparse_lu import taking_part
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.nonlinear import NonlinearPlant
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.results.base import prove
from sosc_pyomo.results.operating_point import OperatingPoint
from sosc_pyomo.solvers.choice import SolverChoice

_ROUNDING = 1e-13


def linearize(
    plant: NonlinearPlant, *, solver: SolverChoice = "auto", time_limit: float | None = None
) -> SteadyStatePlant:
    """Optimize the plant at its nominal disturbances, and return the local model there.

    The equations and the active constraints are held, which makes every variable a function of the
    inputs u and the disturbances d. With T the derivative of (x, d) with respect to (u, d),

        [Gy, Gyd] = (dy / d(x, d)) T,    [Juu, Jud] = the rows for u of T' (Hessian of the Lagrangian) T.

    "auto" is Ipopt, which starts from the variables' present values and finds a local optimum; any other
    solver that takes the model may be named. `operating_point` also gives the cost and the active set.
    """
    return local_model(Nominal(plant, solver, time_limit))


def operating_point(
    plant: NonlinearPlant, *, solver: SolverChoice = "auto", time_limit: float | None = None
) -> OperatingPoint:
    """The nominal optimum: its objective, active constraints and variables, and its local model."""
    started = perf_counter()
    nominal = Nominal(plant, solver, time_limit)
    optimum, program, sense = nominal.optimum, nominal.program, nominal.model.sense
    is_vertex = not (optimum.free.shape[1] or plant.inputs or optimum.weak)
    local = None if is_vertex else local_model(nominal)
    proof = prove(nominal.cost, nominal.bound, zero=1e-12)
    if proof["bound"] is not None:
        proof["bound"] *= sense
    notes = []
    if plant.inputs is None and local is not None:
        notes.append("The inputs are a proposal. Any other independent set gives the same losses.")
    return OperatingPoint(
        **proof,
        solver=nominal.solver,
        seconds=perf_counter() - started,
        notes=tuple(notes),
        objective=sense * nominal.cost,
        active=pd.Series(optimum.multipliers[optimum.active], [program.rows[row] for row in optimum.active]),
        values=pd.Series(optimum.x, list(program.variables))[nominal.model.declared],
        plant=local,
    )


def local_model(nominal: Nominal) -> SteadyStatePlant:
    plant, optimum, program = nominal.plant, nominal.optimum, nominal.program
    require_no_weak_limit(nominal)
    inputs = input_positions(nominal)
    nu, nd = len(inputs), len(nominal.d)
    T = np.vstack([_sensitivity(nominal, list(inputs.values())), np.eye(nd, nu + nd, nu)])
    hessian = T[:, :nu].T @ program.curvature(optimum.x[None], nominal.d[None], optimum.multipliers[None], T[None])[0]
    along = nominal.measure.forward(1)
    at = [casadi.DM(part) for part in (optimum.x, nominal.d, nominal.y)]
    gain = np.hstack([along(*at, move[: len(optimum.x)], move[len(optimum.x) :]).full() for move in T.T])
    return SteadyStatePlant(
        Gy=gain[:, :nu],
        Gyd=gain[:, nu:],
        Juu=hessian[:, :nu],
        Jud=hessian[:, nu:],
        Wd=plant.Wd,
        Wn=plant.Wn,
        measurements=list(plant.measurements),
        inputs=list(inputs),
        disturbances=list(plant.disturbances),
        cost=plant.cost,
        nominal=nominal.y,
    )


def require_no_weak_limit(nominal: Nominal) -> None:
    optimum, program = nominal.optimum, nominal.program
    if optimum.weak:
        raise InputError(
            f"{listing(program.rows[row] for row in optimum.weak)} is weakly active: the optimum lies on it, "
            "but would not move without it. Disturbances switch it on and off, so no one local model "
            "holds. Remove it, make it an equation, or move the nominal disturbances into one region."
        )


def input_positions(nominal: Nominal) -> dict[str, int]:
    """Where each input stands in x: the plant's own inputs once they are checked, or else a proposal."""
    optimum, names, given = nominal.optimum, nominal.program.variables, nominal.model.inputs
    free = optimum.free / optimum.size[:, None]
    count = free.shape[1]
    active = listing(nominal.program.rows[row] for row in optimum.active) or "none"
    if count == 0:
        raise InputError(
            f"No degree of freedom remains at the optimum (active constraints: {active}). "
            "Control those constraints; there is nothing left to select. If a variable that can be "
            "manipulated is fixed, unfix it or name it in inputs."
        )
    positions = [names.index(own) for own in (given or {}).values()]
    # The proposal keeps as many of the given inputs as it can, and takes a state only as a last resort.
    preference = np.array([1e-3 if name in nominal.model.rate else 1.0 for name in names])
    preference[positions] = 1e4
    proposal = optimum.independent_variables(preference)
    if given is None:
        return {names[position]: position for position in proposal}

    advice = f"These would do: {listing((names[position] for position in proposal), count)}."
    if len(given) != count:
        raise InputError(
            f"{len(given)} input(s) are given ({listing(given)}), but {count} degree(s) of freedom remain: "
            f"{len(names)} variables, less {nominal.program.n_equations} equations and {len(optimum.active)} "
            f"active constraints ({active}). {advice}"
        )
    left, singular, _ = np.linalg.svd(free[positions])
    if singular[-1] < 1e-10:
        raise InputError(
            "The Jacobian is singular for these inputs: the equations and the active constraints "
            f"({active}) do not let {listing(taking_part(left[:, -1], list(given)))} move freely. {advice}"
        )
    return dict(zip(given, positions, strict=True))


def _sensitivity(nominal: Nominal, inputs: list[int]) -> Array:
    """The derivative of x with respect to (u, d)."""
    free, forced = nominal.optimum.free, nominal.optimum.forced
    by_input = np.linalg.solve(free[inputs].T, free.T).T
    moves = np.hstack([by_input, forced - by_input @ forced[inputs]])
    # What an active constraint pins must have no gain at all, or it would pass for a usable measurement.
    relative = np.abs(moves) / nominal.optimum.size[:, None]
    moves[relative < _ROUNDING * relative.max(axis=0)] = 0.0
    moves[inputs] = np.eye(len(inputs), moves.shape[1])
    return moves
