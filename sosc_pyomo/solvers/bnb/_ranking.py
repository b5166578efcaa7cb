"""The best subsets found so far, and what a node must beat."""

import math
from dataclasses import dataclass, field, replace

Subset = tuple[int, ...]


@dataclass
class Ranking:
    """Keeps the `size` best subsets below `ceiling`. Values within `tolerance` count as ties."""

    size: int
    tolerance: float
    ceiling: float
    values: dict[Subset, float] = field(default_factory=dict)

    @property
    def cutoff(self) -> float:
        is_full = len(self.values) == self.size
        return max(self.values.values()) * (1 - self.tolerance) if is_full else self.ceiling

    @property
    def least(self) -> float:
        return min(self.values.values(), default=math.inf)

    def ranked(self) -> list[Subset]:
        return sorted(self.values, key=lambda subset: (self.values[subset], subset))

    def offer(self, subset: Subset, value: float) -> None:
        if value < self.cutoff and subset not in self.values:
            self.values[subset] = value
            if len(self.values) > self.size:
                del self.values[max(self.values, key=self.values.__getitem__)]

    def copy(self) -> "Ranking":
        return replace(self, values=dict(self.values))
