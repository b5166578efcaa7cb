"""Remove the multipliers, and then the unknowns, from a condition of optimality (Jaschke 2011, chapter 7)."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_bipartite_matching

from sosc_pyomo.analysis.invariants.matrices import Reducer, Row, canny_emiris, coefficients, sylvester
from sosc_pyomo.analysis.invariants.points import (
    Polynomial,
    PolynomialSystem,
    Witness,
    variables_in,
)
from sosc_pyomo.analysis.normalize import unit_rows
from sosc_pyomo.errors import InputError, SolverError, listing
from sosc_pyomo.plants.labelled import Array

METHODS = ("auto", "resultants", "sparse_resultant", "determinant")
OUT_OF_TIME = (
    "The elimination did not end within {:g} s. Raise time_limit, measure more, or make Params that never "
    "change immutable, so that they are numbers and not symbols."
)


def reduced_gradient(
    cost: Any, constraints: Sequence[Polynomial], variables: Sequence[int], inputs: Sequence[int], at: Witness
) -> list[Polynomial]:
    """For each input, a multiple of the cost's derivative along the constraints, (7.11).

    `cost` is a pair (numerator, denominator). Its gradient is reduced by the rows of the constraints'
    Jacobian, which needs no null space; with one input the result is the determinant of the two together.
    """
    top, bottom = cost
    jacobian: list[Row] = [{j: entry for j in variables if (entry := row.diff(j))} for row in constraints]
    slope: Row = {j: entry for j in variables if (entry := top.diff(j) * bottom - top * bottom.diff(j))}
    left = Reducer(at).remainder(jacobian, last=slope, spared=inputs)[-1]
    if set(left) != set(inputs):
        raise SolverError("The constraints' Jacobian is singular at the optimum. Rescale the equations.")
    return [left[j] for j in inputs]


def eliminate(
    condition: Polynomial, model: Sequence[Polynomial], unknowns: Sequence[int], at: Witness, method: str
) -> Polynomial:
    """A polynomial without the `unknowns` that vanishes where the model and the condition do.

    The unknowns are listed with those that are easiest to measure first.
    """
    _require_enough_equations(condition, model, unknowns, at)
    reducer, hidden = Reducer(at), set(unknowns)
    model = _needed(
        [reducer.factor([row], at.is_model) or row for row in model], hidden, variables_in(condition)
    )
    if not variables_in(condition) & hidden:
        return condition
    eliminator = {"sparse_resultant": _by_sparse_resultant, "determinant": _by_determinant}
    found = eliminator.get(method, _by_resultants)(condition, model, hidden, reducer)
    if found is None or variables_in(found) & hidden:
        raise SolverError(
            "The resultant vanishes whether or not operation is optimal: the equations have common roots "
            "beside the physical one. Try another method, or measure more."
        )
    return found


def _by_resultants(condition: Polynomial, model: list[Polynomial], hidden: set[int], reducer: Reducer) -> Any:
    at = reducer.witness
    while wanted := variables_in(condition) & hidden:
        choices = [
            (row.degree(j), j not in wanted, len(row), len(coefficients(row, [j])[row.degree(j),]), i, j)
            for i, row in enumerate(model)
            for j in variables_in(row) & hidden
            if not at.vanishes(row.diff(j))
        ]
        if not choices:
            return None
        *_, i, j = min(choices)
        pivot = model.pop(i)
        if j in wanted and (condition := _resultant(pivot, condition, j, reducer, at.is_condition)) is None:
            return None
        model = _needed(model, hidden, variables_in(condition) | variables_in(pivot))
        if variables_in(condition) & hidden:
            rows = (
                _resultant(pivot, row, j, reducer, at.is_model) if row.degree(j) > 0 else row for row in model
            )
            model = [row for row in rows if row is not None]
    return condition


def _resultant(
    f: Polynomial, g: Polynomial, unknown: int, reducer: Reducer, wanted: Callable[[Polynomial], bool]
) -> Any:
    return _factor_of(sylvester(f, g, unknown), reducer, wanted)


def _by_sparse_resultant(
    condition: Polynomial, model: list[Polynomial], hidden: set[int], reducer: Reducer
) -> Any:
    rows, unknowns = _square_part(condition, model, hidden, reducer.witness)
    # Some liftings give a matrix that is singular for these particular coefficients.
    for seed in range(3):
        matrix = canny_emiris([condition, *rows], unknowns, 0, np.random.default_rng(seed))
        if (found := _factor_of(matrix, reducer, reducer.witness.is_condition)) is not None:
            return found
    return None


def _by_determinant(
    condition: Polynomial, model: list[Polynomial], hidden: set[int], reducer: Reducer
) -> Any:
    """det M of (7.16), for equations that are linear in the unknowns."""
    unknowns, matrix = sorted(hidden), []
    for row in [*model, condition]:
        terms = coefficients(row, unknowns)
        if max(map(sum, terms)) > 1:
            powers = zip(unknowns, max(terms, key=sum), strict=True)
            term = " * ".join(str(row.ring.gens[j] ** power) for j, power in powers if power)
            raise InputError(
                f"The determinant method needs equations that are linear in what is not measured, but {term} "
                'occurs. Use method="resultants".'
            )
        matrix.append(dict[object, Polynomial](terms.items()))
    constant = (0,) * len(unknowns)
    left = reducer.remainder(matrix[:-1], last=matrix[-1], spared=[constant])[-1]
    return reducer.factor([left.get(constant)], reducer.witness.is_condition)


def _factor_of(matrix: list[Row], reducer: Reducer, wanted: Callable[[Polynomial], bool]) -> Any:
    return reducer.factor([entry for row in reducer.remainder(matrix) for entry in row.values()], wanted)


def _needed(model: list[Polynomial], hidden: set[int], used: set[int]) -> list[Polynomial]:
    """The model without the equations that only define an unknown which is `used` nowhere else."""
    rows = [(row, unknowns) for row in model if (unknowns := variables_in(row) & hidden)]
    while True:
        others = [used.union(*(other for _, other in rows[:i] + rows[i + 1 :])) for i in range(len(rows))]
        needed = [pair for pair, elsewhere in zip(rows, others, strict=True) if pair[1] <= elsewhere]
        if len(needed) == len(rows):
            return [row for row, _ in rows]
        rows = needed


def _square_part(
    condition: Polynomial, model: list[Polynomial], hidden: set[int], at: Witness
) -> tuple[list[Polynomial], list[int]]:
    """As many equations as unknowns, which together determine the unknowns in the condition."""
    unknowns = sorted(hidden)
    jacobian = unit_rows(PolynomialSystem(model, at.size).at(np.array(at.on, dtype=float))[1][:, unknowns])
    independent: list[int] = []
    for i in sorted(range(len(model)), key=lambda i: len(model[i])):
        if _rank(jacobian[[*independent, i]]) > len(independent):
            independent.append(i)
    matched = maximum_bipartite_matching(csr_array(np.abs(jacobian[independent]) > 1e-13), perm_type="row")
    equation = {j: model[independent[i]] for j, i in zip(unknowns, matched.tolist(), strict=True) if i >= 0}
    reached = sorted(variables_in(condition) & hidden)
    for j in reached:
        if j not in equation:
            raise InputError(
                "The sparse resultant needs an equation for each unknown, and there is none left for "
                f'{condition.ring.gens[j]}. Use method="resultants", or measure it.'
            )
        reached += sorted(variables_in(equation[j]) & hidden - set(reached))
    return [equation[j] for j in reached], reached


def _require_enough_equations(
    condition: Polynomial, model: Sequence[Polynomial], unknowns: Sequence[int], at: Witness
) -> None:
    """No move of the unknowns that the model allows may change the condition."""
    jacobian = PolynomialSystem([*model, condition], at.size).at(np.array(at.on, dtype=float))[1]
    jacobian = unit_rows(jacobian)

    def suffices(measured: Collection[int]) -> bool:
        columns = jacobian[:, [j for j in unknowns if j not in measured]]
        return _rank(columns) == _rank(columns[:-1])

    if suffices(()):
        return
    name = condition.ring.symbols
    if singles := [name[j] for j in unknowns if suffices([j])]:
        advice = f"Measure one of these as well: {listing(singles, 12)}."
    else:
        extra = list(unknowns)
        for j in reversed(unknowns):
            extra = fewer if suffices(fewer := [k for k in extra if k != j]) else extra
        advice = f"Measuring all of these as well would do: {listing((name[j] for j in extra), 12)}."
    raise InputError(
        f"There are too few equations: {_rank(jacobian[:-1, unknowns])} independent one(s) cannot eliminate "
        f"the {len(unknowns)} unknown(s) {listing((name[j] for j in unknowns), 12)}. {advice}"
    )


def _rank(matrix: Array) -> int:
    return int(np.linalg.matrix_rank(matrix, tol=1e-11)) if matrix.size else 0
