"""The static gain of least closed-loop norm."""

from __future__ import annotations

from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import suppress
from itertools import cycle, islice
from time import perf_counter
from typing import Any, Literal

import numpy as np

from sosc_pyomo._clock import NoAnswerInTime, giving_up_after
from sosc_pyomo.analysis.feedback.norms import system_norm
from sosc_pyomo.analysis.feedback.reduction import Balancing
from sosc_pyomo.analysis.feedback.scaling import scaled
from sosc_pyomo.analysis.feedback.stability import growth, ordered_poles, require_stabilizable
from sosc_pyomo.analysis.feedback.state_feedback import least_h2_norm, state_feedback
from sosc_pyomo.design.feedback.alternation import Alternation
from sosc_pyomo.design.feedback.direct_search import settle
from sosc_pyomo.design.feedback.gains import parametrization
from sosc_pyomo.design.feedback.plan import NormOptions
from sosc_pyomo.design.feedback.search import NormSearch
from sosc_pyomo.errors import InputError, SolverError
from sosc_pyomo.formulations.feedback import static_gain
from sosc_pyomo.plants.generalized import (
    GeneralizedPlant,
    gain_limits,
    require_finite_h2,
    require_no_D22,
    shifted,
)
from sosc_pyomo.plants.labelled import Array, Data, read_only
from sosc_pyomo.plants.state_space import System
from sosc_pyomo.plants.structure import Structure
from sosc_pyomo.results.base import DEFAULT_GAP, prove
from sosc_pyomo.results.feedback import FeedbackResult
from sosc_pyomo.solvers.choice import SolverChoice


def output_feedback(
    plant: GeneralizedPlant | System,
    *,
    norm: Literal["h2", "hinf"] = "h2",
    structure: Structure = None,
    max_gain: Data | None = None,
    ny: int | None = None,
    nu: int | None = None,
    method: Literal["auto", "lmi"] = "auto",
    order: int | None = None,
    starts: int = 24,
    seed: int = 0,
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
    gap: float = DEFAULT_GAP,
    threads: int | None = None,
    executor: Executor | None = None,
) -> FeedbackResult:
    """A stabilizing gain u = +K y that makes the "h2" or "hinf" norm from w to z small.

    Parameters
    ----------
    plant
        A `GeneralizedPlant`, or a python-control or scipy.signal system.
    norm
        "h2" or "hinf".
    structure
        Which entries of K may differ from zero: a mask, or a list of measurement names for each input.
    max_gain
        A number or a matrix, which limits the size of each entry.
    ny, nu
        For another library's system: its last ny outputs are y, and its last nu inputs are u.
    method
        "lmi" alternates two LMIs. "auto" goes on with a gradient search, from that design and from others.
    order
        The LMIs see a balanced truncation to so many states, if the plant has more.
    starts
        The number of further starts of the gradient search.
    seed
        The seed of the random numbers.
    solver
        A solver's name or object, or a mapping from problem class to solver, as for `solve`.
    time_limit
        The seconds after which the best verified answer so far is returned.
    gap
        The relative distance from the bound within which an answer is "optimal".
    threads
        The most threads that a solver may use.
    executor
        A `concurrent.futures.Executor` for the work that can run side by side. It does not change the answer.

    Returns
    -------
    FeedbackResult
        With `K`, `norm` and `poles`. The problem is not convex, so it is "optimal" only if it equals the best
        state feedback.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.GeneralizedPlant(A=1, B1=1, B=1, C1=[[1], [0]], D12=[[0], [1]], C=1)
    >>> round(float(sp.output_feedback(plant, starts=2).K[0, 0]), 3)
    -2.414
    """
    plan = NormOptions(norm, method, order, starts, seed, solver, time_limit, gap, threads, executor)
    plant = _as_plant(plant, ny, nu)
    plan.run.allow_for(plant.nx, norm)
    limits = gain_limits(plant, structure, max_gain)
    used = limits.max(axis=0) > 0
    visible = plant.replace(C=plant.C * used[:, None], D21=plant.D21 * used[:, None], D22=None)
    if np.isfinite(limits[:, used]).any():
        # Taking D22 out of y changes the gain, and only a full one without limits keeps its form.
        require_no_D22(plant, "A gain with a structure or with limits")
    if norm == "h2":
        require_finite_h2(visible)
    units = scaled(visible)
    require_stabilizable(units.plant, units.time)

    gain_unit = units.u[:, None] / units.y
    search = NormSearch(units.plant, norm, parametrization(limits / gain_unit), plan.run)
    with plan.run.until_stopped():
        _design(search, limits / gain_unit, plan)
    gain = search.parameters.gain(search.found())
    K = np.clip(shifted(gain * gain_unit, -plant.D22), -limits, limits) + 0.0

    loop = plant.closed_loop(K)
    poles, value = ordered_poles(loop.A, loop.dt), system_norm(loop, norm=norm)
    if growth(poles[0], loop.dt) >= 0:
        raise SolverError("The best design is not stable in the plant's own units. Scale its states.")
    bound = None
    with (
        giving_up_after(None if time_limit is None else time_limit - plan.run.seconds),
        suppress(NoAnswerInTime),
    ):
        bound = least_h2_norm(units.plant) if norm == "h2" else None
    return FeedbackResult(
        **prove(value, bound and bound * units.norm_unit(norm), gap=gap),
        plant=plant,
        K=read_only(K),
        norm=value,
        kind=norm,
        poles=poles,
        certificate=search.certificate and max(search.certificate * units.norm_unit(norm), value),
        method=method,
        solver=plan.solver_names,
        seconds=perf_counter() - plan.run.started,
        notes=(*plan.run.notes, *search.cautions(poles, plant.dt)),
    )


def _design(search: NormSearch, limits: Array, plan: NormOptions) -> None:
    full, parameters = search.full, parametrization(limits)
    balancing = Balancing(full)

    def controller() -> Any:
        return static_gain(full, structure=limits > 0, max_gain=np.where(limits > 0, limits, np.inf))

    def guesses(plant: GeneralizedPlant) -> Iterator[Array]:
        for weight in (0.0, 0.1):
            if (F := state_feedback(plant, weight)) is not None:
                yield parameters.nearest(F @ np.linalg.pinv(plant.C), 0.9)
        yield parameters.nearest(np.zeros(limits.shape))
        normal = plan.run.random.standard_normal
        for size in cycle((1.0, 10.0, 100.0)):
            # An optimum at high gain is usually high in one direction only.
            K = size * np.outer(normal(plant.nu), normal(plant.ny)) + normal(limits.shape) * size**0.5 / 3
            yield parameters.nearest(K, 0.9)

    with plan.run.for_lmis(is_all=plan.method == "lmi" or not plan.starts):
        for model in plan.lmi_models(balancing):
            alternation = Alternation(model, plan.norm, plan.solver, plan.run)

            def stabilizing(model: GeneralizedPlant = model) -> Array | None:
                theta = search.first_stable(guesses(model), model)
                return None if theta is None else parameters.gain(theta)

            # As one start of many in a race, the LMIs' design gains nothing from further rounds.
            rounds = 1 if plan.method == "auto" and plan.norm == "hinf" and plan.starts else plan.iterations
            for iterate in alternation.iterates(controller, rounds, stabilizing=stabilizing):
                search.offer(
                    parameters.nearest(iterate.controller.gain()), iterate.bound if model is full else None
                )
            if search.best is not None:
                break
    for model in plan.search_models(balancing):
        # The slope of the sine is zero at a limit, so a start lies just inside.
        first = [] if search.best is None else [parameters.nearest(parameters.gain(search.best.x), 0.9999)]
        if search.polish([*first, *islice(guesses(model), plan.starts)], model):
            break
    if plan.method == "auto" and plan.norm == "hinf":
        settle(search, parameters, limits > 0)


def _as_plant(plant: Any, ny: int | None, nu: int | None) -> GeneralizedPlant:
    if isinstance(plant, GeneralizedPlant):
        if ny not in (None, plant.ny) or nu not in (None, plant.nu):
            raise InputError(f"The plant has ny={plant.ny} and nu={plant.nu}. Leave both arguments out.")
        return plant
    if not (hasattr(plant, "to_ss") or hasattr(plant, "num")):
        raise InputError(
            f"Expected a GeneralizedPlant, or a python-control or scipy system, not {type(plant).__name__}."
        )
    if ny is None or nu is None:
        raise InputError(
            "Give ny and nu: the system's last ny outputs are measured, and its last nu inputs set."
        )
    return GeneralizedPlant.from_system(plant, ny=ny, nu=nu)
