"""The pieces that let a formulation state H in the plant's units, while its solver sees numbers near 1."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.base.block import ScalarBlock

from sosc_pyomo.analysis.loss import Rows, negligible_loss
from sosc_pyomo.analysis.noise_split import independent_sources
from sosc_pyomo.analysis.scaling import scale
from sosc_pyomo.errors import InputError
from sosc_pyomo.modeling import Formulation, MatrixExpression, dot
from sosc_pyomo.modeling.components import constraints
from sosc_pyomo.modeling.formulation import NO_SOLUTION_YET
from sosc_pyomo.modeling.values import set_values
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.steady_state import SteadyStatePlant

# A loss U leaves this much room above the loss that it was chosen for.
MARGIN = 1.02
# Below this share of U, the loss would be lost in a solver's absolute tolerances.
_TOO_SMALL, _MOST_REDUCTIONS = 0.05, 4
# An entry of h that is this share of the largest in its row is a solver's rounding.
_NEGLIGIBLE = 1e-8


class Scaling(Formulation):
    """The units of a block's variables h: H[i, j] = h[i, j] `root` / size_j, where root^2 / 2 is a loss `U`.

    size_j is the noise of measurement j, unless that is faint. U starts at a known loss, and follows the
    solution's.
    """

    def __init__(
        self, h: Any, plant: SteadyStatePlant, rows: Rows, known_loss: float, *, input_units: bool = True
    ) -> None:
        super().__init__()
        self.scaled = scale(plant, rows, known_loss, input_units=input_units)
        self.root = pyo.Param(initialize=np.sqrt(2 * self.scaled.unit), mutable=True)
        self._size = dict(zip(self.scaled.names, self.scaled.size.tolist(), strict=True))
        self._nu, self._negligible, self._reductions = plant.nu, negligible_loss(plant), 0
        self._scaled_variables = [(h, 1)]

    @property
    def U(self) -> float:
        return float(self.root.value**2 / 2)

    def unit(self, name: str) -> Any:
        """The unit of this measurement's column of H."""
        return self.root * (1 / self._size[name])

    def in_plant_units(self, h: Any) -> Any:
        """H, as an indexed Expression."""
        units = {name: self.unit(name) for name in self._size}
        entries = {(i, name): units[name] * entry for (i, name), entry in h.items()}
        return pyo.Expression(range(self._nu), self.scaled.names, rule=entries)

    def loss_shares(self, names: list[str]) -> Any:
        """Nonnegative variables in units of U."""
        self._scaled_variables.append((shares := pyo.Var(names, domain=pyo.NonNegativeReals), 2))
        return shares

    def move_to(self, U: float) -> None:
        """Take another unit. The variables' values change, so that they mean what they did."""
        ratio = np.sqrt(self.U / U)
        self.root.set_value(float(np.sqrt(2 * U)))
        for component, power in self._scaled_variables:
            set_values([(x, x.value * ratio**power) for x in component.values() if x.value and not x.fixed])

    def refine(self) -> bool:
        block = self.parent_block()
        if (record := block.last_solve) is None or record.infeasible or self._reductions == _MOST_REDUCTIONS:
            return False
        loss = pyo.value(block.loss, exception=False)
        if loss is None or not max(self._negligible, 1e-12 * self.U) < loss < _TOO_SMALL * self.U:
            return False
        self._reductions += 1
        self.move_to(MARGIN * loss)
        if (proof := block.component("proof")) is not None:
            proof.narrow()
        return True

    def solved(self) -> Array:
        """The H of the solution. A variable that is in no row has no value, and is zero."""
        entries = list(self._h.values())
        if all(entry.value is None or entry.fixed for entry in entries):
            raise InputError(NO_SOLUTION_YET)
        h = np.reshape([entry.value or 0.0 for entry in entries], (self._nu, -1))
        h[np.abs(h) < _NEGLIGIBLE * np.abs(h).max(axis=1, keepdims=True)] = 0.0
        return np.asarray(h * self.root.value / self.scaled.size)

    def values_at(self, H: Array) -> Any:
        """The values of h and of the block's `Squares`, for an H that is first mixed to H Gy = Juu^(1/2)."""
        h = H * self.scaled.size
        h = np.linalg.solve(h @ self.scaled.G, h) * np.sqrt(self.scaled.unit / self.U)
        values = pyo.ComponentMap(zip(self._h.values(), h.ravel().tolist(), strict=True))
        for piece in self.parent_block().component_objects(pyo.Block, descend_into=False):
            if isinstance(piece, Squares):
                values.update(piece.values_at(values))
        return values

    @property
    def _h(self) -> Any:
        return self._scaled_variables[0][0]

    def _adapt(self) -> bool:
        self._reductions = 0
        return False

    def _over_root(self, matrix: MatrixExpression) -> MatrixExpression:
        """A matrix in the entries of H, divided by `root` and so in those of h."""
        keys, entries = [term.index() for term in matrix.terms], matrix.entries
        value = entries.value / np.array([self._size[name] for _, name in keys])[entries.term]
        return MatrixExpression(
            matrix.constant, [self._h[key] for key in keys], entries._replace(value=value)
        )

    @classmethod
    def _needs_solve(cls) -> bool:
        return False


class Squares(ScalarBlock):
    """The sum of squares of a matrix that is linear in H.

    Each entry gets a scaled variable `e` of its own, unless it is one of h already. The sum then has only
    coefficients of 1: cross terms would make it dense, and tiny terms mislead solvers.
    """

    def __init__(self, matrix: MatrixExpression, scaling: Scaling) -> None:
        super().__init__(concrete=True)
        self._matrix = scaled = scaling._over_root(matrix)
        self._root, terms = [scaling.root], dict[tuple[int, int], list[tuple[float, Any]]]()
        for row, column, term, value in zip(*(part.tolist() for part in scaled.entries), strict=True):
            terms.setdefault((row, column), []).append((value, scaled.terms[term]))
        own = [key for key, pairs in sorted(terms.items()) if len(pairs) > 1 or abs(pairs[0][0] - 1) > 1e-12]
        self.e = pyo.Var(own)
        scaling._scaled_variables.append((self.e, 1))
        sides = {key: tuple(zip(*terms[key], strict=True)) for key in own}
        self.equal = constraints({key: self.e[key] == dot(np.array(c), x) for key, (c, x) in sides.items()})
        self._columns: dict[int, list[Any]] = {}
        for key, pairs in sorted(terms.items()):
            self._columns.setdefault(key[1], []).append(self.e[key] if key in sides else pairs[0][1])

    def total(self) -> Any:
        """The squared Frobenius norm, in the plant's units."""
        return self._root[0] ** 2 * sum(squares for _, squares in self.by_column())

    def by_column(self) -> Iterator[tuple[int, Any]]:
        """Each column that is not zero, with half its squared length in units of U."""
        for column, entries in sorted(self._columns.items()):
            yield column, sum(entry**2 for entry in entries)

    def values_at(self, known: Any) -> list[tuple[Any, float]]:
        matrix = self._matrix.at([known[h] for h in self._matrix.terms])
        return [(e, float(matrix[key])) for key, e in self.e.items()]


def error_sources(plant: SteadyStatePlant, rows: Rows) -> Array:
    """Y = [F Wd, Wn] on these measurements, or where the noise is correlated, a sparser Y with that Y Y'."""
    D, noise = (part[np.asarray(rows)] for part in independent_sources(plant))
    return np.hstack([D, np.diag(noise)])
