"""The plant in the units that solvers need: unit noise, unit input cost, and a loss near 1."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression, MonomialTermExpression

from sosc_pyomo.analysis.loss import Rows, negligible_loss, typical_loss
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.steady_state import SteadyStatePlant

# Dividing by the noise would make rows longer than this, which solvers' tolerances cannot resolve.
_LONGEST_ROW = 100.0


@dataclass(frozen=True, eq=False)
class ScaledPlant:
    """In terms of h = H `size` / sqrt(2 `unit`), H Gy = Juu^(1/2) becomes h G = I.

    The loss is then `unit` (|h D|^2 + |h diag(noise)|^2). D holds F Wd and any correlated noise.
    """

    names: tuple[str, ...]
    G: Array
    D: Array
    noise: Array
    size: Array
    unit: float


def scale(plant: SteadyStatePlant, rows: Rows, loss: float, *, input_units: bool = True) -> ScaledPlant:
    """Scale the measurements `rows` for a problem whose optimum is near `loss`.

    Without `input_units`, Juu^(1/2) is the root for inputs scaled to a unit diagonal of Juu.
    """
    index = np.asarray(rows)
    unit = loss_unit(plant, loss)
    G = normalized_gain(plant, input_units=input_units)[index] * np.sqrt(2 * unit)
    if plant.has_correlated_noise:
        D, noise = np.hstack([plant.FWd[index], plant.Wn[index]]), np.zeros(len(index))
        size = np.linalg.norm(plant.Wn[index], axis=1)
    else:
        D, noise = plant.FWd[index], plant.Wn[index]
        size = noise
    size = np.maximum(size, np.linalg.norm(np.hstack([G, D]), axis=1) / _LONGEST_ROW)
    size = np.where(size > 0, size, 1.0)
    names = tuple(plant.measurements[row] for row in rows)
    return ScaledPlant(
        names, G / size[:, None], D[:, D.any(axis=0)] / size[:, None], noise / size, size, unit
    )


def loss_unit(plant: SteadyStatePlant, loss: float) -> float:
    """`loss` if it can serve as a unit, which zero and infinity cannot."""
    return loss if negligible_loss(plant) < loss < np.inf else typical_loss(plant)


def normalized_gain(plant: SteadyStatePlant, *, input_units: bool = True) -> Array:
    """Gy Juu^(-1/2) for the symmetric root, formed as a rotated Cholesky factor to survive any units."""
    size, factor, rotation = _root_factors(plant, input_units)
    return np.asarray(np.linalg.solve(factor, (plant.Gy / size).T).T @ rotation)


def hessian_root(plant: SteadyStatePlant) -> Array:
    """The symmetric Juu^(1/2)."""
    size, factor, rotation = _root_factors(plant, True)
    return np.asarray(rotation.T @ factor.T * size)


def _root_factors(plant: SteadyStatePlant, input_units: bool) -> tuple[Array, Array, Array]:
    size = np.sqrt(plant.Juu.diagonal())
    factor = np.linalg.cholesky(plant.Juu / size / size[:, None])
    left, _, right = np.linalg.svd(factor.T * size if input_units else factor.T)
    return size, np.asarray(factor), left @ right


def dot(coefficients: Array, variables: list[Any]) -> Any:
    """The linear expression coefficients . variables."""
    terms = zip(coefficients.tolist(), variables, strict=True)
    return LinearExpression([MonomialTermExpression(term) for term in terms if term[0] != 0])


def add_combination(block: Any, scaled: ScaledPlant) -> None:
    """Give a block the scaled combination `h`, and its response `e` = h D to disturbances."""
    inputs, sources = range(scaled.G.shape[1]), range(scaled.D.shape[1])
    block.h = pyo.Var(inputs, scaled.names)
    # With its own variables for h D, the objective is diagonal.
    block.e = pyo.Var(inputs, sources)
    block.response = pyo.Constraint(
        inputs, sources, rule=lambda b, i, k: b.e[i, k] == dot(scaled.D[:, k], row_of(b.h, i, scaled))
    )
    # Tiny coefficients in a quadratic objective mislead solvers, so faint noise gets its variables too.
    faint = {
        name: noise for name, noise in zip(scaled.names, scaled.noise.tolist(), strict=True) if 0 < noise < 1
    }
    block.faint = pyo.Var(inputs, list(faint))
    block.faint_noise = pyo.Constraint(
        inputs, list(faint), rule=lambda b, i, j: b.faint[i, j] == faint[j] * b.h[i, j]
    )


def add_unit_gain(block: Any, scaled: ScaledPlant, diagonal: Any = 1.0) -> None:
    """Require h G = `diagonal` I, which is H Gy = Juu^(1/2)."""
    inputs = range(scaled.G.shape[1])
    block.gain = pyo.Constraint(
        inputs,
        inputs,
        rule=lambda b, i, k: dot(scaled.G[:, k], row_of(b.h, i, scaled)) == (diagonal if i == k else 0),
    )


def noise_terms(block: Any, scaled: ScaledPlant) -> dict[str, list[Any]]:
    """For each measurement that has noise, the variables that equal its column of h diag(noise)."""
    return {
        name: [(block.h if noise == 1 else block.faint)[i, name] for i in range(scaled.G.shape[1])]
        for name, noise in zip(scaled.names, scaled.noise, strict=True)
        if noise > 0
    }


def values_for(block: Any, scaled: ScaledPlant, h: Array) -> list[tuple[Any, float]]:
    """The values of the variables of `add_combination` that go with this h."""
    column = {name: j for j, name in enumerate(scaled.names)}
    return [
        *((entry, float(h[i, column[name]])) for (i, name), entry in block.h.items()),
        *(
            (entry, float(h[i, column[name]] * scaled.noise[column[name]]))
            for (i, name), entry in block.faint.items()
        ),
        *zip(block.e.values(), (h @ scaled.D).ravel().tolist(), strict=True),
    ]


def disturbance_loss(block: Any) -> Any:
    return sum(e**2 for e in block.e.values())


def noise_loss(block: Any, scaled: ScaledPlant) -> Any:
    return sum(term**2 for terms in noise_terms(block, scaled).values() for term in terms)


def row_of(h: Any, i: int, scaled: ScaledPlant) -> list[Any]:
    return [h[i, name] for name in scaled.names]


def solved_combination(block: Any, scaled: ScaledPlant) -> Array:
    """The block's h as an H in the plant's units. A variable that is in no row has no value, and is zero."""
    h = [[entry.value or 0.0 for entry in row_of(block.h, i, scaled)] for i in range(scaled.G.shape[1])]
    return np.asarray(np.array(h) * np.sqrt(2 * scaled.unit) / scaled.size)
