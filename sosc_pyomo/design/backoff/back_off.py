"""Economic back-off in one call."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Literal

import numpy as np

from sosc_pyomo._tolerances import BOUND_TOLERANCE
from sosc_pyomo.analysis.backoff.problem import BackoffProblem, confidence, not_empty
from sosc_pyomo.analysis.backoff.verify import scaled_std
from sosc_pyomo.design.backoff.cutting_planes import CuttingPlanes
from sosc_pyomo.design.backoff.gain_search import GainSearch
from sosc_pyomo.design.backoff.infeasibility import NEGLIGIBLE_VIOLATION, bounds_to_relax, infeasibility_error
from sosc_pyomo.design.backoff.run import BackoffRun, DesignFields, is_solved, out_of_time
from sosc_pyomo.errors import InfeasibleError, InputError, SolverError, listing, require_choice
from sosc_pyomo.formulations.backoff.point import given_std
from sosc_pyomo.plants import labelled
from sosc_pyomo.plants.backoff import BackoffPlant
from sosc_pyomo.plants.labelled import Array, Axis, Data
from sosc_pyomo.results.backoff import BackoffResult
from sosc_pyomo.results.base import DEFAULT_GAP, Proof, prove
from sosc_pyomo.solvers.choice import SolverChoice

# Times the cube of the number of states: the few Riccati equations that any design needs.
_SECONDS_FOR_A_DESIGN = 3.5e-7
# A loss below minus this, in its unit, shows that the nominal point is no optimum.
_BELOW_ZERO = 1e-6
# A loss below this, in its unit, is none.
_NO_LOSS = 1e-9


def back_off(
    plant: BackoffPlant,
    *,
    alpha: Data | None = None,
    probability: Data | None = None,
    measurements: Iterable[str] | None = None,
    gain: Data | None = None,
    method: Literal["auto", "convex_concave", "two_stage"] = "auto",
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
    gap: float = DEFAULT_GAP,
) -> BackoffResult:
    """Find how far to back off from the limits, and the controller with which that costs least.

    The steady state and the gain u = +L x of least loss, with z_min <= z -+ alpha std(z) <= z_max.

    Raises `InfeasibleError`, with the bounds to relax, if there is proved to be no such design.

    Parameters
    ----------
    plant
        The linear plant, with its noise, limits and economics.
    alpha, probability
        The standard deviations that each output keeps from its bounds (1 by default), or the chance of
        keeping each single bound. Give one of them, as one number or one for each output.
    measurements
        With them, the gain acts on the estimate of a Kalman filter; without, on the state.
    gain
        With it, only the point is chosen. `gain=0` is the open loop.
    method
        "convex_concave", which is the default, or "two_stage" (Nabil 2014, Table 5.1).
    solver
        A solver's name or object, or a mapping from problem class to solver, as for `solve`.
    time_limit
        The seconds after which the best verified answer so far is returned.
    gap
        The relative distance from the bound within which an answer is "optimal".

    Returns
    -------
    BackoffResult
        With the `point`, the gain `L`, each output's `std`, and the `loss`.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> result = sp.back_off(sp.casestudies.load("mass-spring-damper"))
    >>> round(result.loss, 4), result.status
    (0.3593, 'optimal')
    """
    require_choice("method", method, ("auto", "convex_concave", "two_stage"))
    run = BackoffRun(solver, time_limit, gap)
    levels = confidence(plant, alpha, probability)
    if gain is None:
        run.require_time_for(plant.nx, _SECONDS_FOR_A_DESIGN * plant.nx**3)
    problem = BackoffProblem(plant, levels, not_empty(measurements))
    if gain is not None:
        if method != "auto":
            raise InputError("A method finds a gain, so give either method or gain.")
        fields = _with_gain(problem, run, as_gain(plant, gain))
    else:
        fields = best_design(CuttingPlanes(problem, run), "convex_concave" if method == "auto" else method)
    if fields["loss"] < -_BELOW_ZERO * problem.units.loss:
        fields["notes"] += ("The loss is negative, so z_nominal is not the optimum of this model.",)
    return BackoffResult(**fields, solver=run.solver_names, seconds=run.seconds)


def as_gain(plant: BackoffPlant, gain: Any) -> Array:
    if labelled.numbers("gain", gain).shape == () and gain == 0:
        return np.zeros((plant.nu, plant.nx))
    return labelled.matrix("gain", gain, Axis("input", plant.inputs), Axis("state", plant.states))


def best_design(planes: CuttingPlanes, method: str) -> DesignFields:
    """The fields of the result, but for the solver and the time."""
    problem, run, search, feasible = planes.problem, planes.run, GainSearch(planes), False
    try:
        if feasible := planes.find_feasible():
            planes.close(run.gap / 4)
        if method == "two_stage":
            search.two_stage()
        else:
            search.convex_concave(feasible)
            search.try_regulators()
        if not feasible and search.best is not None:
            planes.include(search.best["std"].to_numpy() / problem.units.z)
            planes.close(run.gap / 4)
    except KeyboardInterrupt:
        run.stopped = True
        search.offer(planes.L)
    if search.best is None:
        raise _no_design(search, method, feasible)
    notes = [*search.notes, *run.stop_notes()]
    free = np.array(problem.plant.inputs)[problem.movable][~problem.Zu[problem.bounded].any(axis=0)]
    if len(free) and not problem.discrete:
        notes.append(f"No bound limits {listing(free)}, so the best gain may be infinite. Bound every input.")
    proof = checked_proof(problem, search.loss, planes.bound, run.gap)
    if proof["status"] != "optimal" and run.is_over(0.5) and not run.is_over():
        notes.append("The time limit cut the search short. More time may give a better design.")
    return {**search.best, **proof, "method": method, "rounds": search.rounds, "notes": tuple(notes)}


def checked_proof(problem: BackoffProblem, loss: float, bound: float | None, gap: float) -> Proof:
    """A bound that is above a checked design by more than rounding is wrong, and is dropped."""
    zero = _NO_LOSS * problem.units.loss
    if bound is not None and bound > loss + BOUND_TOLERANCE * abs(loss) + 100 * zero:
        bound = None
    return prove(loss, bound, gap=gap, zero=zero)


def _no_design(search: GainSearch, method: str, feasible: bool) -> SolverError:
    run = search.run
    if run.is_over(0.5):
        return out_of_time()
    if method == "two_stage":
        return SolverError(" ".join([*search.notes, "It found no design; use method='auto'."]))
    cause = f" The last failure: {run.failure}" if run.failure else ""
    if feasible or not (changes := bounds_to_relax(search.planes.master)):
        return SolverError(
            f"No gain passed the check. Try another solver, or widen the bounds a little.{cause}"
        )
    return SolverError(
        f"No design was found, nor proved not to exist. It is enough to relax {changes}. "
        f"A proof needs a bound on every input.{cause}"
    )


def _with_gain(problem: BackoffProblem, run: BackoffRun, L: Array) -> DesignFields:
    subject = "this gain" if L.any() else "the open loop"
    if (std := scaled_std(problem, L)) is None:
        hint = "The sign is that of u = +L x." if L.any() else "The plant needs feedback."
        raise InfeasibleError(f"With {subject} the plant is not stable, and its variances grow. {hint}")
    found, outcome = run.operating_point(problem, L)
    if found is not None and outcome is not None:
        proof = checked_proof(problem, found["loss"], outcome.bound, run.gap)
        return {**found, **proof, "method": "given_gain", "rounds": 0, "notes": ()}
    block = given_std(problem, std)
    block.elastic(True)
    if is_solved(run.minimize(block, block.violation)) and block.violation() > NEGLIGIBLE_VIOLATION:
        raise infeasibility_error(f"With {subject}, no operating point", block)
    raise run.failure or SolverError(
        f"The point from {run.solver_names} did not pass the check. Try another solver."
    )
