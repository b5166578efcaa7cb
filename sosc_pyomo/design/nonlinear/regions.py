"""The regions of the disturbances in which the same constraints are active (Jaschke 2011, section 7.3)."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from itertools import islice, pairwise
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from sosc_pyomo.design.nonlinear.disturbances import read_range, standard_deviations
from sosc_pyomo.design.nonlinear.nominal import Nominal
from sosc_pyomo.design.nonlinear.optima import Best, Optima
from sosc_pyomo.design.parallel import require_executor
from sosc_pyomo.errors import InputError, require_count
from sosc_pyomo.plants.base import require_kind
from sosc_pyomo.plants.labelled import Array, Axis
from sosc_pyomo.plants.nonlinear import NonlinearPlant
from sosc_pyomo.results.regions import NO_REGION, RegionMap
from sosc_pyomo.solvers.choice import SolverChoice
from sosc_pyomo.solvers.run import as_one_run

_DEVIATIONS = 3
_HALVINGS = 18
_MOST_CHANGES = 5


@as_one_run(limited=True)
def map_regions(
    plant: NonlinearPlant,
    *,
    ranges: Mapping[str, tuple[float, float] | None] | Sequence[str] | None = None,
    points: int = 21,
    solver: SolverChoice = "auto",
    time_limit: float | None = None,
    executor: Executor | None = None,
) -> RegionMap:
    """Optimize the plant on a grid of one or two disturbances, with the others at their nominal values.

    Parameters
    ----------
    plant
        The nonlinear model.
    ranges
        {name: (low, high)}, or a list of names; by default the first two disturbances. A range that is left
        out, or None, is three times Wd either side of the nominal value, but stays short of zero if one Wd
        does.
    points
        The number of values of each. Along one disturbance, bisection finds the boundaries.
    solver
        A solver's name or object, or a mapping from problem class to solver, as for `solve`.
    time_limit
        The seconds after which the best verified answer so far is returned.
    executor
        A `concurrent.futures.Executor` for the work that can run side by side. It does not change the answer.

    Returns
    -------
    RegionMap
        The active constraints at each point.

    Examples
    --------
    >>> import sosc_pyomo as sp
    >>> plant = sp.casestudies.load("evaporator", sp.NonlinearPlant)
    >>> regions = sp.map_regions(plant, ranges=["X1"], points=3)
    >>> isinstance(regions, sp.RegionMap)
    True
    """
    started = perf_counter()
    require_count("points", points, 2)
    require_executor(executor)
    disturbances = Axis("disturbance", tuple(require_kind(plant, NonlinearPlant).disturbances))
    ranges = disturbances.names[:2] if ranges is None else ranges
    varied = disturbances.positions(ranges, "ranges")
    if not 1 <= len(varied) <= 2:
        raise InputError(f"A map is over one or two disturbances, not {len(varied)}. Name them in ranges.")
    nominal = Nominal(plant, solver, executor=executor)
    names = [disturbances.names[k] for k in varied]
    given = ranges if isinstance(ranges, Mapping) else {}
    axes = [
        np.linspace(*_range(nominal, k, name, given.get(name)), points)
        for k, name in zip(varied, names, strict=True)
    ]
    optima, known = Optima(nominal), {tuple(nominal.optimum.active): 0}

    def optimize(values: Array, executor: Executor | None) -> list[Best | None]:
        d = np.tile(nominal.d, (len(values), 1))
        d[:, varied] = values
        return optima.at(d, executor)

    def region(best: Best | None) -> int:
        return NO_REGION if best is None else known.setdefault(best.active, len(known))

    def region_at(value: float) -> int:
        return region(optimize(np.array([[value]]), None)[0])

    index = (
        pd.MultiIndex.from_product(axes, names=names) if len(axes) == 2 else pd.Index(axes[0], name=names[0])
    )
    found = optimize(index.to_frame().to_numpy(), executor)
    objective = [np.nan if best is None else nominal.model.sense * best.cost for best in found]
    grid = pd.DataFrame({"region": list(map(region, found)), "objective": objective}, index)
    failed = "Where no optimum was found, the plant may be infeasible, or the solver may have failed."
    boundaries, notes = None, [] if all(found) else [failed]
    if len(axes) == 1:
        neighbours = pairwise(zip(axes[0], grid["region"], strict=True))
        changes = []
        for low, high in neighbours:
            inside = list(islice(_changes(region_at, low, high, _HALVINGS), _MOST_CHANGES + 1))
            if len(inside) > _MOST_CHANGES:
                inside = [((low[0] + high[0]) / 2, low[1], high[1])]
                notes.append(
                    f"Between {low[0]:.4g} and {high[0]:.4g} the region changes more than {_MOST_CHANGES} "
                    "times, so that boundary is only the midpoint. The optimum may not be unique there."
                )
            changes += inside
        boundaries = pd.DataFrame(changes, columns=["at", "below", "above"])
    return RegionMap(
        status="feasible",
        bound=None,
        gap=None,
        solver=nominal.solver,
        seconds=perf_counter() - started,
        notes=(*notes, *nominal.notes),
        nominal=dict(zip(names, nominal.d[varied].tolist(), strict=True)),
        regions=tuple(tuple(nominal.program.rows[row] for row in active) for active in known),
        grid=grid,
        boundaries=boundaries,
    )


def _range(nominal: Nominal, position: int, name: str, given: Any) -> tuple[float, float]:
    if given is None:
        reach = _DEVIATIONS * standard_deviations(nominal.plant)[position]
        if reach == 0:
            raise InputError(f"Wd is zero for {name}, so give its range: ranges={{{name!r}: (low, high)}}.")
        centre = nominal.d[position]
        given = centre - reach, centre + reach
        # A flow or a rate constant that Wd keeps away from zero means nothing beyond it.
        if abs(centre) > reach / _DEVIATIONS:
            given = (
                (max(given[0], centre / 10), given[1])
                if centre > 0
                else (given[0], min(given[1], centre / 10))
            )
    return read_range(name, given)


def _changes(
    region_at: Callable[[float], int], low: tuple[float, int], high: tuple[float, int], halvings: int
) -> Iterator[tuple[float, int, int]]:
    """The changes of region between two (value, region) pairs, with any narrow region that turns up."""
    if low[1] == high[1]:
        return
    value = (low[0] + high[0]) / 2
    if halvings == 0:
        yield value, low[1], high[1]
    else:
        middle = value, region_at(value)
        yield from _changes(region_at, low, middle, halvings - 1)
        yield from _changes(region_at, middle, high, halvings - 1)
