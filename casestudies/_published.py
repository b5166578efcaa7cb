"""Published figures beside the ones computed here."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from decimal import Decimal
from typing import Literal

from sosc_pyomo._progress import progress
from sosc_pyomo.casestudies._catalogue import names
from sosc_pyomo.errors import require_choice
from sosc_pyomo.solvers.choice import SolverChoice, by_class

_Status = Literal["matches", "better", "differs"]


@dataclass(frozen=True)
class Figure:
    """A published figure beside ours. `reason` says why they are not the same, where that is known."""

    case: str
    source: str
    quantity: str
    published: float | str
    computed: float | str
    status: _Status
    reason: str

    @property
    def is_explained(self) -> bool:
        return self.status != "differs" or bool(self.reason)


@dataclass(frozen=True)
class Known:
    """Why a figure differs. It explains a relative difference `within` this size, and no larger one."""

    reason: str
    within: float
    better: bool = False


@dataclass(frozen=True)
class Source:
    """A table or section that gives figures for a case."""

    case: str
    citation: str

    def number(self, quantity: str, printed: str, computed: float, known: Known | None = None) -> Figure:
        """A number matches when it is within one unit of the last `printed` digit."""
        published = float(printed)
        difference = abs(computed - published)
        status: _Status = "differs"
        reason = ""
        if difference <= 10.0 ** int(Decimal(printed).as_tuple().exponent):
            status = "matches"
        elif (
            known
            and difference <= known.within * abs(published)
            and not (known.better and computed > published)
        ):
            status, reason = "better" if known.better else "differs", known.reason
        return Figure(self.case, self.citation, quantity, published, float(computed), status, reason)

    def subset(
        self, quantity: str, published: Iterable[str], computed: Iterable[str], reason: str = ""
    ) -> Figure:
        """Two sets of names match in any order."""
        theirs, ours = list(published), list(computed)
        same = set(theirs) == set(ours)
        texts = " ".join(ours if same else theirs), " ".join(ours)
        status: _Status = "matches" if same else "differs"
        return Figure(self.case, self.citation, quantity, *texts, status, "" if same else reason)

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
    """Recompute the published figures of one case, or of all. A named solver takes what it can."""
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
