"""The result of solving a Pyomo model."""

from dataclasses import dataclass
from typing import Any

from sosc_pyomo.results.base import Result, Section


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class SolveResult(Result):
    """How a solve ended. The solution itself is in the model's variables.

    Attributes
    ----------
    objective
        Its value at the solution. For a maximization, `bound` is an upper bound.
    rounds
        The number of solves that the model's blocks asked for.
    termination
        How the last one ended: "solved", "limit" (of time) or "cancelled" (by Ctrl-C).
    """

    objective: float
    rounds: int
    termination: str

    def _sections(self) -> list[Section]:
        return [f"Objective: {self.objective:.6g}"]

    def _fields(self) -> dict[str, Any]:
        return {"objective": self.objective, "rounds": self.rounds, "termination": self.termination}
