"""The loops and the H of least H2 or H-infinity norm (Klemets 2019, chapter 8)."""

from dataclasses import replace
from itertools import islice
from time import perf_counter

import numpy as np

from sosc_pyomo.analysis.feedback.evaluate import scored
from sosc_pyomo.analysis.feedback.interaction import steady_rga
from sosc_pyomo.analysis.feedback.transfer import Transfer
from sosc_pyomo.design.feedback.bfgs import BfgsPoint, descend
from sosc_pyomo.design.feedback.elimination import survivors
from sosc_pyomo.design.feedback.h_subspace import Freedom
from sosc_pyomo.design.feedback.pi_lmis import LoopIteration
from sosc_pyomo.design.feedback.pi_problem import PIProblem
from sosc_pyomo.design.feedback.plan import NormOptions
from sosc_pyomo.design.feedback.search import NormSearch
from sosc_pyomo.errors import listing
from sosc_pyomo.plants.pi_controller import PIController
from sosc_pyomo.results.feedback_pi import TuningResult

_TOO_COUPLED = 100
_TOO_FAST = 20


def selected(problem: PIProblem, n: int, plan: NormOptions) -> Freedom:
    """The freedom on the n measurements that serve the norm best."""
    freedom = problem.freedom
    search = NormSearch(problem.full, plan.norm, problem, plan.run, problem.longest_settling)
    if plan.method == "auto":
        model = next(plan.search_models(problem.balancing))
        plant = problem.augmented(model)
        if (theta := search.first_stable(problem.guesses(model, plan.run.random), plant)) is not None:
            function = search.objective(plant)
            theta = descend(function, BfgsPoint(np.inf, theta), 300, tolerance=1e-4).x
            if (kept := survivors(problem, function, theta, n)) is not None:
                return freedom.on(kept)
    ranking = LoopIteration(problem, plan.ranking_model(problem.balancing), plan, search).ranking(n)
    return freedom.on(ranking[:n])


def best_loops(
    problem: PIProblem, plan: NormOptions, neighbour: TuningResult | None = None
) -> tuple[PIController, NormSearch]:
    """The design for a `neighbour` on a front is a better start than an LMI's."""
    search = NormSearch(problem.full, plan.norm, problem, plan.run, problem.longest_settling)
    with plan.run.until_stopped():
        if neighbour is not None and plan.method == "auto":
            search.offer(problem.parameters_of(neighbour.controller))
        with plan.run.for_lmis(is_all=plan.method == "lmi" or not plan.starts):
            for model in plan.lmi_models(problem.balancing) if search.best is None else ():
                LoopIteration(problem, model, plan, search).tune()
                if search.best is not None:
                    break
        for model in plan.search_models(problem.balancing):
            guesses = islice(problem.guesses(model, plan.run.random), plan.starts)
            if search.polish([*([search.best.x] if search.best else []), *guesses], problem.augmented(model)):
                break
    return problem.controller(search.found()), search


def tuned_by_norm(
    problem: PIProblem, plan: NormOptions, neighbour: TuningResult | None = None
) -> TuningResult:
    """The best loops, checked on the plant itself, with whatever their user must know."""
    (controller, search), settings = best_loops(problem, plan, neighbour), problem.settings
    result = scored(
        settings.sensed, controller, plan.norm, settings.form, settings.effort, problem.freedom.steady
    )
    notes, plant = [*plan.run.notes, *result.notes], problem.plant
    if (capped := controller.integral_time > 0.99 * problem.longest).any():
        limits = listing(dict.fromkeys(f"{time:.4g}" for time in problem.longest[capped]))
        notes.append(f"An integral time is at its limit, max_integral_time = {limits}.")
    pairing = steady_rga(Transfer(result._sensed.loop), controller.H)
    if pairing is not None and (pairing.diagonal() < 0).any():
        notes.append(
            "A loop is paired on a negative relative gain, so the loops may be stable only together."
        )
    if pairing is not None and (largest := abs(pairing).max()) > _TOO_COUPLED:
        notes.append(
            f"A relative gain is {largest:.3g}, so the controlled variables are nearly dependent, and small "
            'errors in the model or the coefficients move the plant far. keep="H" keeps the given rows.'
        )
    fastest = abs(np.linalg.eigvals(plant.A)).max()
    if settings.sensed.is_rational and plant.dt is None and abs(result.poles).max() > _TOO_FAST * fastest > 0:
        notes.append(
            f"A loop is over {_TOO_FAST} times faster than anything in the model, which no real sensor or "
            "valve can follow. Give a sampling time dt, a sensor_lag, or more effort."
        )
    unit = problem.units.norm_unit(plan.norm)
    return replace(
        result,
        objective="norm",
        certificate=None
        if settings.sensed.has_delay
        else search.certificate and max(search.certificate * unit, result.norm),
        method=plan.method,
        solver=plan.solver_names,
        seconds=perf_counter() - plan.run.started,
        notes=(*notes, *search.cautions(result.poles, plant.dt)),
    )
