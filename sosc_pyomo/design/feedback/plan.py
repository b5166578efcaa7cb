"""The options that `output_feedback` and `tune` share, and the models that they lead to."""

from collections.abc import Iterator
from concurrent.futures import Executor
from copy import copy

from sosc_pyomo.analysis.feedback.norms import NORMS, Norm
from sosc_pyomo.analysis.feedback.reduction import Balancing
from sosc_pyomo.design.feedback.alternation import lmi_solver
from sosc_pyomo.design.feedback.run import FeedbackRun
from sosc_pyomo.errors import require_choice, require_count
from sosc_pyomo.plants.generalized import GeneralizedPlant
from sosc_pyomo.solvers.base import SolveOptions
from sosc_pyomo.solvers.choice import SolverChoice

# An LMI's cost grows with the sixth power of its order, and "auto" needs only a start from it.
_LMI_ORDERS = {"auto": (12,), "lmi": (14, 20, 30)}
_ITERATIONS = {"auto": 5, "lmi": 30}
_RANKING_ORDER = 16
_SEARCH_ERROR = 1e-5


class NormOptions:
    """The checked options of one call. Its clock starts when it is made."""

    def __init__(
        self,
        norm: Norm,
        method: str,
        order: int | None,
        starts: int,
        seed: int,
        solver: SolverChoice,
        time_limit: float | None,
        gap: float,
        threads: int | None,
        executor: Executor | None,
    ) -> None:
        require_choice("norm", norm, NORMS)
        require_choice("method", method, _ITERATIONS)
        self.run = FeedbackRun(SolveOptions(time_limit, gap, threads), require_count("seed", seed), executor)
        self.norm, self.method, self.iterations = norm, method, _ITERATIONS[method]
        self.starts, self.solver = require_count("starts", starts), lmi_solver(solver)
        self._order = None if order is None else require_count("order", order, 1)

    def for_norm(self, norm: Norm) -> "NormOptions":
        """The same plan, on the same clock, for this norm."""
        other = copy(self)
        other.norm = norm
        return other

    def lmi_models(self, balancing: Balancing) -> Iterator[GeneralizedPlant]:
        """Models of rising order, for as long as their designs are unstable on the full one."""
        for order in [self._order] if self._order else _LMI_ORDERS[self.method]:
            yield (model := balancing.truncated(order))
            if model.nx < order or model is balancing.plant:
                return

    def ranking_model(self, balancing: Balancing) -> GeneralizedPlant:
        """The model on which measurements are chosen."""
        return balancing.truncated(self._order or _RANKING_ORDER)

    def search_models(self, balancing: Balancing) -> Iterator[GeneralizedPlant]:
        """The same for the gradient search: a close approximation, and then the full model."""
        if self.method == "auto":
            order = max(balancing.order_for(_SEARCH_ERROR), 16)
            if order < 0.7 * balancing.plant.nx:
                yield balancing.truncated(order)
            yield balancing.plant

    @property
    def solver_names(self) -> str:
        return ", ".join([*self.run.solvers, *(["BFGS"] if self.method == "auto" else [])]) or "BFGS"
