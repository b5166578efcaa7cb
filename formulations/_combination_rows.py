"""The variables and rows of a combination h, on a block whose `scaled` is the plant in solvers' units."""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from sosc_pyomo.analysis.scaling import ScaledPlant
from sosc_pyomo.modeling import dot
from sosc_pyomo.plants.labelled import Array


def add_combination(block: Any, scaled: ScaledPlant) -> None:
    """Give a block `scaled`, the combination `h`, and the response `e` = h D to disturbances."""
    block.scaled = scaled
    inputs, sources = range(scaled.G.shape[1]), range(scaled.D.shape[1])
    block.h = pyo.Var(inputs, scaled.names)
    # With its own variables for h D, the objective is diagonal.
    block.e = pyo.Var(inputs, sources)
    block.response = pyo.Constraint(
        inputs, sources, rule=lambda b, i, k: b.e[i, k] == dot(scaled.D[:, k], row_of(b, i))
    )
    # Tiny coefficients in a quadratic objective mislead solvers, so faint noise gets its variables too.
    faint = {
        name: noise for name, noise in zip(scaled.names, scaled.noise.tolist(), strict=True) if 0 < noise < 1
    }
    block.faint = pyo.Var(inputs, list(faint))
    block.faint_noise = pyo.Constraint(
        inputs, list(faint), rule=lambda b, i, j: b.faint[i, j] == faint[j] * b.h[i, j]
    )


def add_unit_gain(block: Any, diagonal: Any = 1.0) -> None:
    """Require h G = `diagonal` I, which is H Gy = Juu^(1/2)."""
    G = block.scaled.G
    inputs = range(G.shape[1])
    block.gain = pyo.Constraint(
        inputs, inputs, rule=lambda b, i, k: dot(G[:, k], row_of(b, i)) == (diagonal if i == k else 0)
    )


def noise_terms(block: Any) -> dict[str, list[Any]]:
    """For each measurement that has noise, the variables that equal its column of h diag(noise)."""
    scaled = block.scaled
    return {
        name: [(block.h if noise == 1 else block.faint)[i, name] for i in range(scaled.G.shape[1])]
        for name, noise in zip(scaled.names, scaled.noise, strict=True)
        if noise > 0
    }


def values_for(block: Any, h: Array) -> list[tuple[Any, float]]:
    """The values of the variables of `add_combination` that go with this h."""
    scaled = block.scaled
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


def scaled_loss(block: Any) -> Any:
    """|h D|^2 + |h diag(noise)|^2."""
    return disturbance_loss(block) + sum(term**2 for terms in noise_terms(block).values() for term in terms)


def row_of(block: Any, i: int) -> list[Any]:
    return [block.h[i, name] for name in block.scaled.names]


def solved_combination(block: Any) -> Array:
    """The block's h as an H in the plant's units. A variable that is in no row has no value, and is zero."""
    scaled = block.scaled
    h = [[entry.value or 0.0 for entry in row_of(block, i)] for i in range(scaled.G.shape[1])]
    return np.asarray(np.array(h) * np.sqrt(2 * scaled.unit) / scaled.size)
