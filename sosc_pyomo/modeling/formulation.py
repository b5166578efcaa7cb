"""The base of blocks that drop into a user's model and hear back from `solve`."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any, Protocol, Self, runtime_checkable

import pyomo.environ as pyo
from pyomo.core.base.block import BlockData, ScalarBlock
from pyomo.core.expr.visitor import replace_expressions
from pyomo.repn import generate_standard_repn

from sosc_pyomo.errors import InputError
from sosc_pyomo.modeling.hosting import BlockClass, blank
from sosc_pyomo.modeling.own_parts import OwnParts
from sosc_pyomo.results.base import DEFAULT_GAP

NO_SOLUTION_YET = "The block has no solution yet. Solve its model first, as with sp.solve(model)."


@runtime_checkable
class Refinable(Protocol):
    """A block that may need another round, such as for a larger M or a violated cut.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> isinstance(sp.modeling.Formulation(), sp.modeling.Refinable)
    True
    """

    def refine(self) -> bool:
        """Look at the solution. If it will not do, change the block and return True."""


@dataclass(frozen=True)
class SolveRecord:
    """What `solve` tells each `Formulation` of a model after every round.

    Parameters
    ----------
    infeasible
        Whether the model was proved to have no solution.
    solver, seconds
        The solver's name, and the time so far.
    gap
        The gap that was asked for.
    objective, sense
        The objective's expression or None, and 1 if it was minimized or -1.
    bound
        The proved limit on the objective, or None.
    runners_up
        The next best solutions, each as the binaries that are 1, from a solver that ranks them itself.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> m = pyo.ConcreteModel()
    >>> m.x = pyo.Var([0, 1], bounds=(0, 4))
    >>> m.enough = pyo.Constraint(expr=m.x[0] + m.x[1] >= 3)
    >>> m.objective = pyo.Objective(expr=m.x[0] + 2 * m.x[1])
    >>> m.block = sp.modeling.Formulation()
    >>> _ = sp.solve(m)
    >>> round(m.block.last_solve.bound, 4)
    3.0
    """

    infeasible: bool
    solver: str
    seconds: float
    gap: float
    objective: Any = None
    sense: int = 1
    bound: float | None = None
    runners_up: tuple[tuple[Any, ...], ...] | None = None
    # The gap of a solution that is proved optimal for the whole model.
    _proved_gap: float | None = None
    # What a solver that is made for one kind of block hands to it.
    _found: Any = None
    _agreement: tuple[int, int] | None = None

    def lower_bound_on(self, expression: Any) -> float | None:
        """The bound on a named expression, if minimizing it is what the objective did.

        Parameters
        ----------
        expression
            A Pyomo Expression or Var, such as a block's `loss`.

        Returns
        -------
        float or None
            None if the objective was something else.
        """
        if self.bound is None or self.objective is None:
            return None
        affine = as_affine_in(self.objective, expression)
        if affine is None or affine[0] * self.sense <= 0:
            return None
        return (self.bound - affine[1]) / affine[0]


# Stands for the record of values that did not come from `solve`.
EXTERNAL_SOLVE = SolveRecord(infeasible=False, solver="external", seconds=0.0, gap=DEFAULT_GAP)


class _NoSuchComponent(InputError, AttributeError):
    """To `hasattr` it is an attribute that is missing."""


class Formulation(BlockData):
    """A block that is built at once, can be assigned to any model, and is told how each solve ended.

    A subclass calls `super().__init__()` and then adds its variables and rows as attributes. After each
    round, `solve` loads the values, sets `last_solve` and calls `refine`; it solves again if that
    returns True. Override `is_exact` if the rows can cut off the optimum.

    It keeps its methods when it is returned from a Block's rule, cloned or pickled. One that overrides
    `refine` or `is_exact` cannot stand in a disjunct.

    Examples
    --------
    >>> import pyomo.environ as pyo, sosc_pyomo as sp
    >>> class Tank(sp.modeling.Formulation):
    ...     def __init__(self, least):
    ...         super().__init__()
    ...         self.volume = pyo.Var(bounds=(least, None))
    >>> m = pyo.ConcreteModel()
    >>> m.tank = Tank(least=2)
    >>> m.objective = pyo.Objective(expr=m.tank.volume)
    >>> round(sp.solve(m).objective, 6)
    2.0
    """

    _record: SolveRecord | None = None
    _own: OwnParts | None = None
    # Whether a solver's bound still holds where `is_exact` is False.
    _only_relaxes = False

    def __new__(cls, *given: Any, **named: Any) -> Self:
        made: Self = object.__new__(cls) if "_made_of" in vars(cls) else blank(cls, ScalarBlock)
        return made

    def __init__(self) -> None:
        super().__init__(concrete=True)
        self._recorded_values: list[Any] = []
        self._formulation = BlockClass(self._made_of[0])

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "_parent" and value is not None and value().ctype.__name__ == "Disjunct":
            self._refuse_disjunct(value())
        super().__setattr__(name, value)

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        self._record = self.last_solve
        return blank, self._made_of, self.__getstate__()

    def __setstate__(self, state: Any) -> None:
        super().__setstate__(state)
        # Pickle makes new float objects. Variables that it has not yet filled in leave the record void.
        with suppress(AttributeError):
            if self._record is not None and (values := self._decided()) == self._recorded_values:
                self._recorded_values = values

    def decisions(self) -> Iterable[Any]:
        """The variables that make up this block's answer."""
        return list(self.component_data_objects(pyo.Var))

    def refine(self) -> bool:
        """See `Refinable`. It is also called when `last_solve.infeasible`, with no solution to look at."""
        return False

    def is_exact(self) -> bool:
        """False if the rows may cut off the optimum, or the solution needs a round that it did not get."""
        return all(piece.is_exact() for piece in self._pieces())

    def infeasibility(self) -> str | None:
        """What it means, in the user's terms, if a model with this block has no solution."""
        return None

    def remember(self, record: SolveRecord) -> None:
        """Take note of a round of `solve`, whose values have been loaded.

        Parameters
        ----------
        record
            How it ended. It becomes `last_solve`.
        """
        self._record = record
        self._recorded_values = self._decided()

    @property
    def last_solve(self) -> SolveRecord | None:
        """The record of the last `solve`; None if the values have since come from anywhere else."""
        # Another solve loads new float objects even where the numbers are equal, so identity shows it.
        if self._record is None or list(map(id, self._decided())) != list(map(id, self._recorded_values)):
            return None
        return self._record

    def _decided(self) -> list[Any]:
        return [variable.value for variable in self.decisions()]

    def _adapt(self) -> bool:
        """Before the first round: make room for what the user has added. True if the rows have changed."""
        return False

    def _complete(self) -> None:
        """After a solution is loaded: give values to the variables that follow from it, and are in no row."""

    def _has_answer(self) -> bool:
        """False if the solution is that of a relaxation which the user has made, and is not to be refined."""
        parent = self.parent_block()
        return parent._has_answer() if isinstance(parent, Formulation) else True

    def _flaw(self) -> str | None:
        """After the last round: why the solution is one of a relaxation alone, and so no answer."""
        return None

    def _doubts_infeasibility(self) -> str | None:
        """Why a model with this block may have a solution, though a solver proves that its rows have none."""
        return None

    def _pieces(self) -> Iterator["Formulation"]:
        for block in self.component_data_objects(pyo.Block, active=True, descend_into=False):
            if isinstance(block, Formulation):
                yield block

    def _seal(self, *shared: str) -> None:
        """Note the components so far as the block's own, but for those that its user may change."""
        self._own = OwnParts(self, self.loss, shared)

    def _amended(self) -> AbstractContextManager[None]:
        """For changes of the block's own rows, which are not the user's."""
        return nullcontext() if self._own is None else self._own.amended(self)

    def _missing(self, name: str) -> str | None:
        """Where to find a component that other blocks of this family have, and this one lacks."""
        return None

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and (hint := self._missing(name)) is not None:
            raise _NoSuchComponent(hint)
        return super().__getattr__(name)

    @classmethod
    def _needs_solve(cls) -> bool:
        """Whether the rows alone do not state the problem."""
        return cls.refine is not Formulation.refine or cls.is_exact is not Formulation.is_exact

    @classmethod
    def _refuse_disjunct(cls, disjunct: Any) -> None:
        if cls._needs_solve():
            raise InputError(
                f"A {cls.__name__} cannot stand in the disjunct {disjunct.name}: it checks and changes its "
                "rows between solves, which a transformation would lose. Put the block outside the "
                "disjunction, and constraints on its variables or its loss in the disjuncts."
            )


def as_affine_in(expression: Any, part: Any) -> tuple[float, float] | None:
    """(a, b) such that `expression` is a * `part` + b, where `part` is a variable or named expression."""
    if expression is part:
        return 1.0, 0.0
    stand_in = pyo.Var()
    stand_in.construct()
    terms = generate_standard_repn(replace_expressions(expression, {id(part): stand_in}), quadratic=False)
    if terms.is_linear() and len(terms.linear_vars) == 1 and terms.linear_vars[0] is stand_in:
        return float(terms.linear_coefs[0]), float(terms.constant)
    return None
