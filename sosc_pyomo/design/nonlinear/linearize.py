"""The local model at the nominal optimum, with exact derivatives (Klemets 2019, chapter 3)."""

from __future__ import annotations

import logging
from time import perf_counter

import numpy as np
import pandas as pd

from sosc_pyomo.design.nonlinear.limits import limit_handles, limit_table
from sosc_pyomo.design.nonlinear.nominal import Nominal
from sosc_pyomo.design.nonlinear.units import UnitReader
from sosc_pyomo.errors import InputError, listing
from sosc_pyomo.modeling.sparse_lu import taking_part
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.nonlinear import NonlinearPlant
from sosc_pyomo.plants.steady_state import SteadyStatePlant
from sosc_pyomo.results.base import prove
from sosc_pyomo.results.operating_point import OperatingPoint
from sosc_pyomo.solvers.choice import SolverChoice

_ROUNDING = 1e-13
_log = logging.getLogger("sosc_pyomo.nonlinear")
# Inputs whose scaled moves have a smaller singular value are dependent.
_DEPENDENT = 1e-10


def linearize(
    plant: NonlinearPlant, *, solver: SolverChoice = "auto", time_limit: float | None = None
) -> SteadyStatePlant:
    """Optimize the plant at its nominal disturbances, and return the local model there.

    The equations and the active constraints are held, which makes every variable a function of the
    inputs u and the disturbances d. With T the derivative of (x, d) with respect to (u, d),

        [Gy, Gyd] = (dy / d(x, d)) T,    [Juu, Jud] = the rows for u of T' (Hessian of the Lagrangian) T.

    Parameters
    ----------
    plant
        The nonlinear model. Its variables' values are the start, and the optimum is never worse than a
        feasible start.
    solver
        "auto" polishes a model that is already solved, and else runs Ipopt, which finds a local optimum.
        Any other solver that takes the model may be named, or given as an object with its options.
    time_limit
        Seconds for the optimization.

    Returns
    -------
    SteadyStatePlant
        The local model. What `operating_point` would give as notes is logged as warnings.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> sp.linearize(sp.casestudies.load("evaporator", sp.NonlinearPlant)).inputs
    ('F200', 'F1')
    """
    return local_model(with_warnings(Nominal(plant, solver, time_limit)))


def operating_point(
    plant: NonlinearPlant, *, solver: SolverChoice = "auto", time_limit: float | None = None
) -> OperatingPoint:
    """The nominal optimum: its objective, the limits to hold with their prices, and its local model.

    Parameters
    ----------
    plant, solver, time_limit
        As for `linearize`.

    Returns
    -------
    OperatingPoint
        It exists at a vertex too, where the limits take every input and there is no local model.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> list(sp.operating_point(sp.casestudies.load("evaporator", sp.NonlinearPlant)).active.index)
    ['X2 >= 35.5', 'P100 <= 400']
    """
    started = perf_counter()
    nominal = Nominal(plant, solver, time_limit)
    return point_of(nominal, None if is_vertex(nominal) else local_model(nominal), started)


def point_of(nominal: Nominal, local: SteadyStatePlant | None, started: float) -> OperatingPoint:
    plant, optimum, sense = nominal.plant, nominal.optimum, nominal.model.sense
    proof = prove(nominal.cost, nominal.bound, zero=1e-12)
    if proof["bound"] is not None:
        proof["bound"] *= sense
    notes = nominal.notes
    if plant.inputs is None and local is not None:
        notes.append("The inputs are a proposal. Any other independent set gives the same losses.")
    limits = limit_table(nominal)
    return OperatingPoint(
        **proof,
        solver=nominal.solver,
        seconds=perf_counter() - started,
        notes=tuple(notes),
        objective=sense * nominal.cost,
        active=limits["price"].astype(float).rename(None).rename_axis(None),
        values=nominal.values(optimum.x),
        plant=local,
        limits=limits,
        handles=pd.Series({name: optimum.x[j] for name, j in nominal.input_positions.items()}, dtype=float),
        units=UnitReader(nominal).by_name(),
        is_profit=sense < 0,
    )


def with_warnings(nominal: Nominal) -> Nominal:
    """For a function that returns a plant, which has no place for notes."""
    for note in nominal.notes:
        _log.warning("%s", note)
    return nominal


def is_vertex(nominal: Nominal) -> bool:
    """Whether the active limits take every degree of freedom."""
    optimum = nominal.optimum
    return not (optimum.free.shape[1] or set(optimum.weak) & set(optimum.active))


def local_model(nominal: Nominal) -> SteadyStatePlant:
    plant, optimum, program = nominal.plant, nominal.optimum, nominal.program
    require_no_weak_limit(nominal)
    inputs = free_inputs(nominal)
    nu, nd = len(inputs), len(nominal.d)
    T = np.vstack([sensitivity(nominal, list(inputs.values())), np.eye(nd, nu + nd, nu)])
    bent = program.curvature(optimum.x[None], nominal.d[None], optimum.multipliers[None], T[None])[0]
    hessian, gain = T[:, :nu].T @ bent, nominal.gains(T)
    shown = {*plant.measurements, *inputs, *plant.disturbances, "objective"}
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
        units={name: unit for name, unit in UnitReader(nominal).by_name().items() if name in shown},
    )


def require_no_weak_limit(nominal: Nominal) -> None:
    optimum, program = nominal.optimum, nominal.program
    if optimum.weak:
        raise InputError(
            f"{listing(program.rows[row] for row in optimum.weak)} is weakly active: the optimum lies on it, "
            "but would not move without it. Disturbances switch it on and off, so no one local model "
            "holds. Remove it, make it an equation, or move the nominal disturbances into one region."
            + (f" {nominal.reading.on_time}" if nominal.reading.on_time else "")
        )


def free_inputs(nominal: Nominal) -> dict[str, int]:
    """Where each input that the limits leave free stands in x: the plant's own, checked, or a proposal."""
    optimum, names, given = nominal.optimum, nominal.program.variables, nominal.input_positions
    free = optimum.free / optimum.size[:, None]
    count = free.shape[1]
    active = listing((nominal.program.rows[row] for row in optimum.active), 5) or "none"
    if count == 0:
        raise InputError(
            f"No degree of freedom remains at the optimum (active constraints: {active}). "
            "Control those constraints; there is nothing left to select. sp.study and sosc report write that "
            "up. If a variable that can be manipulated is fixed, unfix it or name it in inputs."
        )
    positions = list(given.values())
    # The proposal keeps as many of the given inputs as it can, and takes a state only as a last resort.
    preference = np.ones(len(names))
    preference[positions] = 1e7
    preference[[given[name] for name in limit_handles(nominal).values()]] = 0.0
    preference[[name in nominal.model.rate for name in names]] *= 1e-3
    proposal = optimum.independent_variables(preference)
    if nominal.plant.inputs is None:
        return {names[position]: position for position in proposal}
    if nominal.plant._streams is not None:
        if missing := [names[position] for position in proposal if position not in positions]:
            raise InputError(
                f"The inputs ({listing(given)}) do not determine the plant: with them and the active "
                f"constraints held, {listing(missing, 4)} can still move. Add the handle that sets it, or "
                "fix the variable that was left free."
            )
        return {name: position for name, position in given.items() if position in proposal}

    advice = f"These would do: {listing(names[position] for position in proposal)}."
    if len(given) != count:
        raise InputError(
            f"{len(given)} input(s) are given ({listing(given)}), but {count} degree(s) of freedom remain: "
            f"{len(names)} variables, less {nominal.program.n_equations} equations and {len(optimum.active)} "
            f"active constraints ({active}). {advice}"
        )
    left, singular, _ = np.linalg.svd(free[positions])
    if singular[-1] < _DEPENDENT:
        raise InputError(
            "The Jacobian is singular for these inputs: the equations and the active constraints "
            f"({active}) do not let {listing(taking_part(left[:, -1], list(given)))} move freely. {advice}"
        )
    return given


def sensitivity(nominal: Nominal, inputs: list[int]) -> Array:
    """The derivative of x with respect to (u, d)."""
    free, forced = nominal.optimum.free, nominal.optimum.forced
    by_input = np.linalg.solve(free[inputs].T, free.T).T
    moves = np.hstack([by_input, forced - by_input @ forced[inputs]])
    # What an active constraint pins must have no gain at all, or it would pass for a usable measurement.
    relative = np.abs(moves) / nominal.optimum.size[:, None]
    moves[relative < _ROUNDING * relative.max(axis=0)] = 0.0
    moves[inputs] = np.eye(len(inputs), moves.shape[1])
    return moves
