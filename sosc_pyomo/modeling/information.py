"""A criterion on an information matrix that binary variables build up, one candidate row each."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Literal

import numpy as np
import pyomo.environ as pyo
from numpy.typing import NDArray

from sosc_pyomo._immutable import Immutable
from sosc_pyomo.errors import InputError, require_choice, require_count
from sosc_pyomo.modeling.problem import StructuredExpression

Array = NDArray[np.float64]
# A row's noise counts as at least this share of its length, which is how zero noise is represented.
NOISE_FLOOR = 1e-9


@dataclass(frozen=True, eq=False)
class InformationCriterion(Immutable):
    """The trace or the largest eigenvalue of K' M(z)^-1 K, and infinite where M(z) is singular.

    M(z) = prior' prior + sum_j z_j a_j a_j' / noise_j^2, where a_j is row j of `rows`. It is the
    error of estimating K' x from the chosen noisy rows, and is convex and decreasing in z.

    With `failures`, it is also infinite unless M stays invertible when any so many chosen rows are
    lost. With `worst_failure` too, it is the largest trace after such a loss. Both need a 0-1 z.
    """

    rows: Array
    noise: Array
    prior: Array
    K: Array
    kind: Literal["trace", "max_eigenvalue"] = "trace"
    failures: int = 0
    worst_failure: bool = False

    def __post_init__(self) -> None:
        require_choice("kind", self.kind, ("trace", "max_eigenvalue"))
        if self.worst_failure and (self.kind != "trace" or not self.failures):
            raise InputError('worst_failure needs kind="trace" and at least one failure.')
        require_count("failures", self.failures)
        m, p = self.rows.shape
        if self.noise.shape != (m,) or self.prior.shape[1:] != (p,) or self.K.shape[:-1] != (p,):
            raise InputError(
                f"With {m}-by-{p} rows, noise needs {m} entries, prior {p} columns and K {p} rows."
            )
        if not all(np.isfinite(part).all() for part in (self.rows, self.noise, self.prior, self.K)):
            raise InputError("The data of an information criterion must be finite.")
        if not self.K.any():
            raise InputError("K is zero, so the information criterion weighs nothing.")

    def whitened_rows(self) -> Array:
        noise = np.maximum(self.noise, NOISE_FLOOR * np.linalg.norm(self.rows, axis=1))
        return np.asarray(self.rows / np.where(noise > 0, noise, 1.0)[:, None])

    def __call__(self, z: Sequence[float]) -> float:
        weights = np.sqrt(np.maximum(z, 0.0))
        chosen, nominal = np.flatnonzero(weights).tolist(), self._value(weights)
        worst = nominal
        for lost in combinations(chosen, min(self.failures, len(chosen))) if self.failures else ():
            worst = max(worst, self._value(np.where(np.isin(np.arange(len(weights)), lost), 0.0, weights)))
        return worst if self.worst_failure or worst == np.inf else nominal

    def _value(self, weights: Array) -> float:
        stacked = np.vstack([(weights[:, None] * self.whitened_rows())[weights > 0], self.prior])
        lengths = np.linalg.norm(stacked, axis=1)
        order = np.argsort(-lengths)[: np.count_nonzero(lengths)]
        if len(order) < len(self.K) or np.linalg.matrix_rank(stacked[order] / lengths[order, None]) < len(
            self.K
        ):
            return np.inf
        root = np.linalg.solve(np.linalg.qr(stacked[order]).R.T, self.K)
        return float(np.linalg.norm(root, "fro" if self.kind == "trace" else 2) ** 2)

    def at_most(self, value: Any, binaries: Iterable[Any]) -> Any:
        """The Pyomo relation criterion(binaries) <= value, for a variable `value`."""
        arguments = (value, *binaries)
        if len(arguments) != len(self.rows) + 1:
            raise InputError(f"The criterion has {len(self.rows)} rows, and needs a binary for each.")
        return CriterionExcess(arguments, self) <= 0


class CriterionExcess(StructuredExpression):
    """criterion(args[1:]) - args[0]."""

    __slots__ = ("criterion",)
    problem_class = "INFORMATION"

    def __init__(self, args: Sequence[Any], criterion: InformationCriterion) -> None:
        super().__init__(tuple(args))
        self.criterion = criterion

    def create_node_with_local_data(self, args: Sequence[Any], classtype: Any = None) -> "CriterionExcess":
        return CriterionExcess(args, self.criterion)

    def getname(self, *args: Any, **kwargs: Any) -> str:
        return f"{self.criterion.kind}_of_inverse_information"

    def _apply_operation(self, result: Sequence[float]) -> float:
        return self.criterion(result[1:]) - result[0]

    def _compute_polynomial_degree(self, result: Sequence[int | None]) -> None:
        return None

    def _to_string(self, values: Sequence[str], verbose: bool, smap: Any) -> str:
        return f"{self.getname()}({', '.join(values[1:])}) - {values[0]}"


class Declaration:
    """A block's promise that, over its own rows and variables, the least `value` is criterion(binaries).

    A block that spells the criterion out in scalar rows keeps one as its `declaration`. A solver may
    then work on the criterion in place of those rows, for as long as `change()` finds them as they
    were. `complete` gives the block's variables their values, from the positions of the binaries that are 1.
    """

    def __init__(
        self,
        criterion: InformationCriterion,
        binaries: Iterable[Any],
        value: Any,
        components: Iterable[Any],
        complete: Callable[[list[int]], list[tuple[Any, float]]],
    ) -> None:
        self.criterion, self.binaries, self.value, self.complete = criterion, list(binaries), value, complete
        self.parts = [value, *(data for component in components for data in component.values())]
        self._states = [_state(part) for part in self.parts]

    def change(self) -> str | None:
        """The name of a part that is no longer as it was declared, or None."""
        for part, (settings, objects) in zip(self.parts, self._states, strict=True):
            settings_now, objects_now = _state(part)
            if settings != settings_now or list(map(id, objects)) != list(map(id, objects_now)):
                return "a deleted row" if settings_now == ("deleted",) else str(part.name)
        return None


def _state(part: Any) -> tuple[tuple[Any, ...], list[Any]]:
    """What must stay equal, and what must stay the same object."""
    if part.parent_component() is None or part.parent_block() is None:
        return ("deleted",), []
    if part.ctype is pyo.Var:
        return (part.bounds, part.fixed, part.is_continuous()), []
    if part.ctype is pyo.SOSConstraint:
        return (part.active, part.level), list(part.get_variables())
    return (part.active,), [part.expr]
