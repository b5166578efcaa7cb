"""Newton polytopes, their mixed subdivision, and the matrix of Canny and Emiris."""

from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import ConvexHull

from sosc_pyomo.plants.labelled import Array

Exponent = tuple[int, ...]
Support = Sequence[Exponent]
# For each polytope, the points of its support that span its part of the cell.
Cell = list[NDArray[np.int64]]
# The points are whole numbers, so a smaller distance from a plane is rounding.
_FLAT = 1e-9


def vertices(support: Support) -> list[Exponent]:
    """The vertices of the convex hull, which may be flat."""
    points = np.array(sorted(support), dtype=float)
    _, singular, directions = np.linalg.svd(points - points[0], full_matrices=False)
    flat = (points - points[0]) @ directions[singular > _FLAT].T
    corners = ConvexHull(flat).vertices if flat.shape[1] > 1 else np.array([0, -1])
    return sorted({tuple(int(entry) for entry in points[corner]) for corner in corners})


def mixed_cells(supports: Sequence[Support], rng: np.random.Generator) -> Iterator[Cell]:
    """A random fine mixed subdivision of the Minkowski sum; nothing if that has no volume.

    Its cells are the lower facets of the lifted Cayley polytope. Walking from facet to facet replaces a
    linear program for each lattice point, and unlike a call to Qhull it can be stopped by a time limit.
    """
    corners = [vertices(support) for support in supports]
    owner = np.array([i for i, points in enumerate(corners) for _ in points])
    points = np.array([point for points in corners for point in points], dtype=np.int64)
    cayley = np.hstack([points, np.eye(len(supports))[owner]]).T
    if np.linalg.matrix_rank(cayley) < len(cayley):
        return
    heights = rng.random(len(points))
    waiting = [_first_facet(cayley, heights)]
    seen = set(waiting)
    while waiting:
        facet = np.array(sorted(waiting.pop()))
        yield [points[facet[owner[facet] == i]] for i in range(len(supports))]
        shares = np.linalg.solve(cayley[:, facet], cayley)
        above = heights - heights[facet] @ shares
        for leaving, row in zip(facet.tolist(), shares, strict=True):
            if len(beyond := np.flatnonzero(row < -_FLAT)):
                entering = int(beyond[np.argmin(above[beyond] / -row[beyond])])
                if (neighbour := frozenset([*facet.tolist(), entering]) - {leaving}) not in seen:
                    seen.add(neighbour)
                    waiting.append(neighbour)


def _first_facet(points: Array, heights: Array) -> frozenset[int]:
    """Tilt a plane that lies below the lifted points, the columns, until it rests on a facet."""
    touching: list[int] = []
    above = heights.copy()
    while len(touching) < len(points):
        tilt = np.linalg.qr(points[:, touching], mode="complete")[0][:, -1] @ points
        tilt *= np.sign(tilt[np.abs(tilt).argmax()])
        rising = np.flatnonzero(tilt > _FLAT)
        touching.append(int(rising[np.argmin(above[rising] / tilt[rising])]))
        above -= tilt * above[touching[-1]] / tilt[touching[-1]]
    return frozenset(touching)


def mixed_volume_of(supports: Sequence[Support]) -> int:
    """For n supports in n variables: the total volume of the cells that are sums of one edge of each."""
    cells = mixed_cells(supports, np.random.default_rng(0))
    edges = ([part[1] - part[0] for part in cell] for cell in cells if all(len(part) == 2 for part in cell))
    return sum(round(abs(np.linalg.det(sides))) for sides in edges)


def resultant_rows(
    supports: Sequence[Support], first: int, rng: np.random.Generator
) -> dict[Exponent, tuple[int, Exponent]]:
    """For n + 1 supports: each monomial of the square matrix, with the polynomial and shift of its row.

    The monomials are the lattice points of the slightly moved Minkowski sum. The polynomial `first` gets
    as few rows as possible, which is the mixed volume of the others.
    """
    n = len(supports) - 1
    nudge = rng.uniform(1e-4, 1e-3, n) * rng.choice([-1, 1], n)
    rows = {}
    for cell in mixed_cells(supports, rng):
        owner = np.concatenate([np.full(len(part), i) for i, part in enumerate(cell)])
        corners = np.vstack([np.vstack(cell).T, np.eye(n + 1)[:, owner]])
        low, high = (np.sum([bound(part, axis=0) for part in cell], axis=0) for bound in (np.min, np.max))
        box = np.array(list(product(*map(range, low, high + 1))), dtype=np.int64)
        shares = np.linalg.solve(corners, np.vstack([(box - nudge).T, np.ones((n + 1, len(box)))]))
        i = min((i for i, part in enumerate(cell) if len(part) == 1), key=lambda i: i == first)
        for point in box[(shares > 0).all(axis=0)]:
            rows[tuple(point.tolist())] = (i, tuple((point - cell[i][0]).tolist()))
    return rows
