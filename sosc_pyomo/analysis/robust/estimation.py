"""The steady-state data from which a static estimator of the outputs is designed."""

from dataclasses import dataclass

import numpy as np

from sosc_pyomo._immutable import Immutable
from sosc_pyomo._tolerances import TINY
from sosc_pyomo.analysis.feedback.stability import require_stable
from sosc_pyomo.analysis.robust.interconnection import Diagram
from sosc_pyomo.analysis.robust.structured import largest_gain
from sosc_pyomo.errors import InputError
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.perturbation import BlockStructure
from sosc_pyomo.plants.uncertain import UncertainPlant


@dataclass(frozen=True, eq=False)
class EstimationProblem(Immutable):
    """At steady state with the inputs at rest, q = Q [p; w], Wp z = Z [p; w] and y = Y [p; w]."""

    structure: BlockStructure
    Q: Array
    Z: Array
    Y: Array
    Wp: Array
    least_squares: Array

    def error_loop(self, E: Array) -> Array:
        """The matrix whose worst-case gain is that of the estimator E."""
        return np.vstack([self.Q, self.Z - self.Wp @ E @ self.Y])

    def _normalized(self) -> tuple[Array, Array, Array]:
        """Q, Z and Y in units in which each block reads a signal of size 1."""
        Q, Z, Y = self.Q.copy(), self.Z.copy(), self.Y.copy()
        for part in self.structure.parts[:-1]:
            size = float(largest_gain(Q[part.reads])) or 1.0
            Q[part.reads] /= size
            for matrix in (Q, Z, Y):
                matrix[:, part.drives] *= size
        return Q, Z, Y

    def scaled(self) -> tuple[Array, Array, Array, float, Array]:
        """Q, Z and Y of size 1, with the units of the weighted outputs and of each measurement."""
        Q, Z, Y = self._normalized()
        unit, lengths = float(largest_gain(Z)) or 1.0, np.linalg.norm(Y, axis=1)
        y_unit = np.where(lengths > 0, lengths, 1.0)
        return Q, Z / unit, Y / y_unit[:, None], unit, y_unit

    def error_of_nothing(self) -> float:
        """At least the worst-case error of E = 0."""
        Z = self._normalized()[1]
        # A block reads w and the blocks before it, so the size of [p; w] grows by at most sqrt(2) with each.
        *blocks, external = self.structure.parts
        gains = (float(largest_gain(Z[:, part.drives])) * 2 ** (k / 2) for k, part in enumerate(blocks))
        return float(largest_gain(Z[:, external.drives])) + sum(gains)

    def column_limits(self) -> Array:
        """How long each column of Wp E can be, in the unit of `scaled`, in an estimator as good as E = 0.

        The error is at least the column's length times any noise or model error that moves that sensor
        alone. Where the sensors respond independently, the nominal error limits it too.
        """
        Q, Z, Y = self._normalized()
        external, unit = self.structure.parts[-1].drives, float(largest_gain(Z)) or 1.0
        nominal, reach = float(largest_gain(Z[:, external])), np.ones(Y.shape[1])
        worst = self.error_of_nothing()
        for part in self.structure.parts[:-1]:
            reach[part.drives] = 0 if part.repeated else largest_gain(Q[part.reads, external])
        private = (np.count_nonzero(Y, axis=0) == 1) & ~Z.any(axis=0)
        alone = abs(Y * reach)[:, private].max(axis=1, initial=0.0)
        limits = np.where(alone > 0, worst / np.maximum(alone, TINY), np.inf)
        if np.linalg.matrix_rank(Y[:, external]) == len(Y):
            inverse = np.linalg.norm(np.linalg.pinv(Y[:, external]), axis=0)
            limits = np.minimum(limits, (worst + nominal) * inverse)
        return np.where(Y.any(axis=1), limits / unit, 0.0)


def estimation_problem(uncertain: UncertainPlant, measurements: tuple[str, ...]) -> EstimationProblem:
    """The inputs are known and at rest, so their uncertainty has no part in it. Nor have the analysers."""
    require_stable(uncertain.plant, "A static estimator")
    if not measurements:
        raise InputError("A static estimator needs at least one measurement.")
    errors = [
        error
        for error in uncertain.uncertainty
        if error.kind != "input" and error.on != "analysers" and error.path != "inputs"
    ]
    at_rest = uncertain.replace(uncertainty=errors, analysers=None, Wu=0.0)
    loop = Diagram(at_rest, measurements).at(np.zeros(1))
    Q, Z = np.vsplit(loop.R[0].real, [loop.structure.parts[-1].reads.start])
    least_squares = (loop.Gzd[0] @ np.linalg.pinv(loop.Gyd[0])).real
    return EstimationProblem(loop.structure, Q, Z, loop.V[0].real, loop.Wp[0].real, least_squares)
