"""Which constraints are active at the optimum, over a range of one or two disturbances."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from sosc_pyomo.results.base import Result, Section, records

NO_REGION = -1


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RegionMap(Result):
    """Which constraints are active at the optimum, over a range of the disturbances.

    Attributes
    ----------
    nominal
        The disturbances' nominal values, which lie in region 0.
    regions
        The active constraints of each region.
    grid
        Indexed by the disturbances, with the `region` and the optimal `objective` at each point. Where no
        optimum was found, these are -1 and NaN.
    boundaries
        For one disturbance, each value `at` which the region changes, and the regions `below` and `above` it.
    """

    nominal: Mapping[str, float]
    regions: tuple[tuple[str, ...], ...]
    grid: pd.DataFrame
    boundaries: pd.DataFrame | None

    def describe(self, region: int) -> str:
        """A region's active constraints, as text.

        Parameters
        ----------
        region
            Its number.

        Returns
        -------
        str
            The names, or a word for none.
        """
        return "no optimum found" if region == NO_REGION else ", ".join(self.regions[region]) or "none active"

    @property
    def table(self) -> pd.DataFrame:
        """A row for each region, with its number of grid points."""
        counts = self.grid["region"].value_counts().to_dict()
        numbers = [*range(len(self.regions)), *([NO_REGION] if NO_REGION in counts else [])]
        rows = [(counts.get(region, 0), self.describe(region)) for region in numbers]
        return pd.DataFrame(rows, pd.Index(numbers, name="region"), ["points", "active"])

    def _sections(self) -> list[Section]:
        title = f"Active constraints over {' and '.join(self.nominal)}; region 0 is the nominal one"
        changes = [] if self.boundaries is None or self.boundaries.empty else [self.boundaries]
        return [title, self.table, *changes]

    def _fields(self) -> dict[str, Any]:
        points = self.grid.index.to_frame().to_dict(orient="records")
        rows = self.grid.to_dict(orient="records")
        return {
            "nominal": self.nominal,
            "regions": self.regions,
            "table": records(self.table),
            "grid": [{"at": point} | row for point, row in zip(points, rows, strict=True)],
            "boundaries": None if self.boundaries is None else self.boundaries.to_dict(orient="records"),
        }
