"""Published figures beside the ones computed here."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal

from sosc_pyomo._progress import progress
from sosc_pyomo.casestudies._catalogue import names
from sosc_pyomo.errors import require_choice
from sosc_pyomo.solvers.choice import SolverChoice, by_class

_Status = Literal["matches", "better", "differs"]
_Cause = Literal["", "misprint", "explained", "unknown"]


@dataclass(frozen=True)
class Figure:
    """A published figure beside ours.

    Parameters
    ----------
    case, source, quantity
        The case's name, the place in the source, and what the figure is.
    published, computed
        The source's value and ours.
    status
        "matches", "better" where ours is better on the same problem, or "differs".
    reason
        Why they differ.
    cause
        Whether the source is shown to be wrong ("misprint"), the difference is "explained", or its cause is
        "unknown".
    fitted
        Whatever was chosen here to make the figure come out, which weakens a match.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> sp.casestudies.reproduce("ammonia")[0].status
    'matches'
    """

    case: str
    source: str
    quantity: str
    published: float | str
    computed: float | str
    status: _Status
    reason: str
    cause: _Cause = ""
    fitted: str = ""

    @property
    def is_explained(self) -> bool:
        """Whether it is as recorded: equal, or off by a known amount. `cause` says if that is understood."""
        return self.status != "differs" or bool(self.reason)


@dataclass(frozen=True)
class Known:
    """A recorded difference, of a relative size `within` this. A larger one is a change in this package.

    `better` is only for a lower loss on the same problem, with the same data.
    """

    reason: str
    within: float
    better: bool = False
    cause: _Cause = "explained"


@dataclass(frozen=True)
class Citation:
    """A table or section that gives figures for a case."""

    case: str
    citation: str
    fitted: str = ""

    def number(self, quantity: str, printed: str, computed: float, known: Known | None = None) -> Figure:
        """A number matches when it is within one unit of the last `printed` digit."""
        published = float(printed)
        difference = abs(computed - published)
        status: _Status = "differs"
        reason = ""
        cause: _Cause = "unknown"
        if difference <= 10.0 ** int(Decimal(printed).as_tuple().exponent):
            status, cause = "matches", ""
        elif (
            known
            and difference <= known.within * abs(published)
            and not (known.better and computed > published)
        ):
            status, reason, cause = "better" if known.better else "differs", known.reason, known.cause
        return Figure(
            self.case, self.citation, quantity, published, float(computed), status, reason, cause, self.fitted
        )

    def subset(
        self, quantity: str, published: Iterable[str], computed: Iterable[str], reason: str = ""
    ) -> Figure:
        """Two sets of names match in any order. A `reason` shows the source to be wrong."""
        theirs, ours = list(published), list(computed)
        same = set(theirs) == set(ours)
        texts = " ".join(ours if same else theirs), " ".join(ours)
        status: _Status = "matches" if same else "differs"
        cause: _Cause = "" if same else "misprint" if reason else "unknown"
        return Figure(
            self.case, self.citation, quantity, *texts, status, "" if same else reason, cause, self.fitted
        )

    def verdict(self, quantity: str, published: str, computed: str) -> Figure:
        """For a source that gives a conclusion, such as "stable", and no number."""
        return self.subset(quantity, [published], [computed])


_Recipe = Callable[[SolverChoice], Iterable[Figure]]
_recipes: dict[str, list[_Recipe]] = {}


def published(case: str) -> Callable[[_Recipe], _Recipe]:
    """Register a function of the solver choice that yields figures of this case."""

    def add(recipe: _Recipe) -> _Recipe:
        _recipes.setdefault(case, []).append(recipe)
        return recipe

    return add


def reproduce(case: str | None = None, *, solver: SolverChoice = "auto") -> list[Figure]:
    """Recompute the figures that the sources publish.

    Parameters
    ----------
    case
        The case's name; by default all.
    solver
        As for `solve`. A named solver gets the problems that it can take.

    Returns
    -------
    list of Figure
        Each published figure beside ours.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> {figure.case for figure in sp.casestudies.reproduce("ammonia")}
    {'ammonia'}
    """
    if case is not None:
        require_choice("case", case, names())
    choice = by_class(solver) or "auto"
    recipes = [
        (name, recipe) for name in sorted(_recipes) if case in (None, name) for recipe in _recipes[name]
    ]
    figures: list[Figure] = []
    with progress("Reproducing") as update:
        for done, (name, recipe) in enumerate(recipes):
            update(done / len(recipes), name)
            figures += recipe(choice)
    return figures
