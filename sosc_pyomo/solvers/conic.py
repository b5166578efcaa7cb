"""The base of the solvers that are given the conic standard form."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import chain
from time import perf_counter
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sosc_pyomo._clock import NoAnswerInTime, Termination, giving_up_after
from sosc_pyomo.errors import InputError, SolverError
from sosc_pyomo.modeling.conic import Array, ConicForm
from sosc_pyomo.modeling.conic_compiler import conic_form
from sosc_pyomo.modeling.conic_scaling import ConicUnits, objective_unit
from sosc_pyomo.modeling.problem import Problem
from sosc_pyomo.solvers.base import DEFAULT_OPTIONS, NoSolutionFound, Outcome, SolveOptions, Solver
from sosc_pyomo.solvers.evidence import Evidence


@dataclass(frozen=True, eq=False)
class ConicSolution:
    """How the solve of a form ended, in the form's own terms.

    Parameters
    ----------
    termination
        "solved", "infeasible" (only with a proof), "limit" after a time or other limit, or "cancelled" after
        Ctrl-C.
    x
        The solution, or None.
    z
        The multipliers of the form's rows, which lie in the dual cones. For an infeasible form it is the
        solver's certificate, if it has one.
    bound
        A lower bound on the form's objective, `offset` included.
    out_of_iterations
        Says that the limit was not one of time.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> sp.solvers.ConicSolution("limit", bound=0.0).x is None
    True
    """

    termination: Termination
    x: Array | None = None
    z: Array | None = None
    bound: float | None = None
    out_of_iterations: bool = False
    # Set by the check: the share of the value that the bound leaves open.
    _gap: float = np.inf

    def with_objective_times(self, scale: float) -> ConicSolution:
        """The solution of the form before `with_objective_over`.

        Parameters
        ----------
        scale
            What the objective had been divided by.

        Returns
        -------
        ConicSolution
            With its multipliers and bound scaled.
        """
        if scale == 1:
            return self
        z = None if self.z is None else scale * self.z
        bound = None if self.bound is None else scale * self.bound
        return ConicSolution(self.termination, self.x, z, bound, self.out_of_iterations)


_SOLVED = ConicSolution("solved")


class ConicSolver(Solver):
    """A solver of the conic standard form. A subclass sets the attributes and implements `optimize`.

    This class compiles the model and checks each answer. Where that fails, it tries again in other units,
    and with each of the native settings in `retries`.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var([0, 1], bounds=(0, 4))
    >>> m.enough = pyo.Constraint(expr=m.x[0] + m.x[1] >= 3)
    >>> m.objective = pyo.Objective(expr=m.x[0] + 2 * m.x[1])
    >>> from scipy.optimize import linprog
    >>> class Linprog(sp.solvers.ConicSolver):
    ...     name, accepts = "linprog", frozenset({"LP"})
    ...     def optimize(self, form, options):  # for a model with no equations
    ...         found = linprog(form.q, form.A, form.b, bounds=list(zip(form.lower, form.upper)))
    ...         return sp.solvers.ConicSolution("solved", found.x, z=-found.ineqlin.marginals)
    >>> sp.solve(m, solver=Linprog()).status
    'optimal'
    """

    _readings = 4.0
    retries: tuple[Mapping[str, Any], ...] = ({},)
    # Such a solver mostly lacks only accuracy, so it is first asked for more in the same units.
    _is_first_order = False

    @abstractmethod
    def optimize(self, form: ConicForm, options: SolveOptions) -> ConicSolution:
        """Minimize a form of one of the classes in `accepts`, or raise `self.failure(status)`.

        The form has at least one variable, and an objective that is not tiny. Give `z` where there is one:
        the bound, or the verdict "infeasible", is then derived from it. Without it, yours is believed.

        Parameters
        ----------
        form
            The problem's matrices.
        options
            The limits, and the solver's own options.

        Returns
        -------
        ConicSolution
            It is checked before it is used.
        """

    def solve_form(self, form: ConicForm, options: SolveOptions = DEFAULT_OPTIONS) -> ConicSolution:
        """Solve a compiled form, with no Pyomo work, and check the answer. A failure is a `SolverError`.

        Parameters
        ----------
        form
            The problem's matrices.
        options
            The limits, and the solver's own options.

        Returns
        -------
        ConicSolution
            With a bound that has been checked.
        """
        self._check_integers(form)
        if len(form.q):
            options = options.beside(self._own_options)
            with giving_up_after(options.time_limit):
                return self._checked(form, options)
        if form.violation(form.q) > 1e-12:
            return ConicSolution("infeasible")
        return ConicSolution("solved", form.q, np.zeros_like(form.b), form.offset, _gap=0.0)

    def prepare(
        self, form: ConicForm, options: SolveOptions = DEFAULT_OPTIONS
    ) -> Callable[[ArrayLike], ConicSolution]:
        """A function from the values of a form's parameters to its solution, for many solves in a row.

        Parameters
        ----------
        form
            The problem's matrices.
        options
            The limits, and the solver's own options.

        Returns
        -------
        callable
            It takes the values in the order of `conic_form`'s `parameters`, and gives a `ConicSolution`.
        """
        return lambda values: self.solve_form(form.at(values), options)

    def solve(self, problem: Problem, options: SolveOptions) -> Outcome:
        started = perf_counter()
        form = conic_form(problem)
        solution = self.solve_form(form, options.since(started))
        bound = None if solution.bound is None else form.sense * solution.bound
        outcome = Outcome(solution.termination, bound=bound, out_of_iterations=solution.out_of_iterations)
        if (x := solution.x) is not None:
            outcome = replace(outcome, values=list(zip(form.variables, x.tolist(), strict=True)))
            if solution.z is not None and problem.wants_duals:
                costs = form.sense * form._check.reduced_costs(form, x, solution.z)
                reduced_costs = list(zip(form.variables, costs.tolist(), strict=True))
                outcome = replace(outcome, duals=form.duals(x, solution.z), reduced_costs=reduced_costs)
        return replace(outcome, _is_checked=True)

    def _checked(
        self, form: ConicForm, options: SolveOptions, first: ConicSolution | None = None
    ) -> ConicSolution:
        """`first` is the answer to the first attempt, where that has been made."""
        started, evidence = perf_counter(), Evidence(form, options)
        failures: list[SolverError] = []
        ending, attempt_options = _SOLVED, options
        for units, native in chain(
            [(0.0, {})] if first else [], self._attempts(form, evidence, options, skip=bool(first))
        ):
            if failures and _are_decisive(failures):
                break
            try:
                answer, first = (
                    first or self._optimize_in(units, form, attempt_options.since(started), native),
                    None,
                )
            except KeyboardInterrupt:
                answer = ConicSolution("cancelled")
            except NoAnswerInTime:
                if not evidence.has_feasible_point:
                    raise
                answer = ConicSolution("limit")
            except SolverError as failure:
                failures.append(failure)
                continue
            if answer.termination == "infeasible":
                if evidence.is_infeasible(answer.z):
                    return answer
                failures.append(
                    NoSolutionFound(
                        f"{self.name} calls the model infeasible, but its proof does not hold.", "infeasible"
                    )
                )
                continue
            evidence.add(answer.x, answer.z, answer.bound)
            is_late = answer.termination == "limit" and not answer.out_of_iterations
            if is_late and attempt_options.time_limit != options.time_limit:
                break
            # Other units may need fewer iterations, unless their number is the user's own choice.
            if answer.termination != "solved" and not (answer.out_of_iterations and not options.native):
                ending = answer
                break
            if evidence.is_enough:
                break
            if attempt_options is options and evidence.has_feasible_point:
                attempt_options = options._for_retries(perf_counter() - started)
        x, z, bound, gap = evidence.best()
        if x is None and ending.termination == "solved":
            raise evidence.failure(self.name, failures)
        return ConicSolution(ending.termination, x, z, bound, ending.out_of_iterations, gap)

    def _attempts(
        self, form: ConicForm, evidence: Evidence, options: SolveOptions, *, skip: bool
    ) -> Iterator[tuple[ConicUnits | float, Mapping[str, Any]]]:
        """The units, or only the objective's, and the settings. Later ones use the last point's sizes."""
        first = objective_scale(form)
        if not skip:
            yield first, {}
        if options._needs == "try":
            return
        if self._is_first_order and evidence.has_feasible_point:
            yield first, self.retries[0]
        for native in self.retries:
            yield evidence.units_at_last_point() or evidence.natural_units(), native
        if evidence.has_point:
            yield evidence.natural_units(), self.retries[0]
            yield evidence.units_at_last_point() or first, self.retries[0]
        if self.retries[0] or first != 1:
            yield 1.0, self.retries[0]
        if self.retries[0] and first != 1:
            yield 1.0, {}

    def _optimize_in(
        self, units: ConicUnits | float, form: ConicForm, options: SolveOptions, native: Mapping[str, Any]
    ) -> ConicSolution:
        if native:
            options = replace(options, native={**native, **options.native})
        if not isinstance(units, ConicUnits):
            return self.optimize(form.with_objective_over(units), options).with_objective_times(units)
        found = self.optimize(units.of(form), options).with_objective_times(units.cost)
        x = None if found.x is None else found.x * units.x
        return replace(found, x=x, z=None if found.z is None else found.z / units.rows)

    def _check_integers(self, form: ConicForm) -> None:
        if "MILP" not in self.accepts and form.integer.any():
            raise InputError(f"{self.name} takes no integer variables. Give it form.relaxed().")


def _are_decisive(failures: list[SolverError]) -> bool:
    causes = [getattr(failure, "cause", "") for failure in failures]
    return causes.count("unbounded") > 1 or causes.count("infeasible") > 2


def objective_scale(form: ConicForm) -> float:
    """What a solver first gets the objective divided by."""
    return objective_unit(form.q, form.P.diagonal() / 2 if form.P.nnz else form.q[:0])
