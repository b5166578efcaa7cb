"""Prove a structured subset the best for two inputs, by branching on angles and measurements together.

At unit noise let a_j be row j of [G, D]. For any X, with parts X_u and X_d, every structured H has

    loss >= trace(X_u)^2 / (|X_d|^2 + sum over chosen j of a_j' X Z_j X' a_j).

Z_j is I if both rows may use j. Otherwise it is its row's projector [[1 + cos t, sin t], [sin t, 1 - cos t]]
/ 2, for an unknown angle t. An arc of t lies in the triangle of its ends and the meeting of its tangents, and
the largest denominator is convex in Z, so it is at one of the triangles' corners.
"""

import heapq
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count, product
from time import perf_counter
from typing import Any

import numpy as np

from sosc_pyomo._progress import progress
from sosc_pyomo._tolerances import TINY
from sosc_pyomo.analysis.scaling import ScaledPlant
from sosc_pyomo.design.selection.selector import Request
from sosc_pyomo.plants.labelled import Array, Mask

_MOST_STEPS, _MOST_ATOMS = 25, 30


@dataclass(frozen=True, eq=False)
class _Node:
    """`arcs` has the ends of each row's angle. X is the parent's, from which the bound is sought."""

    arcs: Array
    chosen: Mask
    free: Mask
    bound: float
    X: Array | None = None


class AngleSearch:
    """`leaf` gives a bound for one subset, and `cutoff` the loss from which a node is of no interest."""

    def __init__(
        self,
        request: Request,
        scaled: ScaledPlant,
        n: int | None,
        leaf: Callable[[tuple[int, ...]], float],
        cutoff: Callable[[], float],
    ) -> None:
        self._request, self._n, self._leaf, self._unit = request, n, leaf, scaled.unit
        self._cutoff: Callable[[], float] = lambda: cutoff() / scaled.unit
        self._A, mask = np.hstack([scaled.G, scaled.D]) / scaled.noise[:, None], np.asarray(request.mask)
        # 0 or 1 for a measurement of that row alone, and 2 for one of both.
        self._class = np.where(mask.all(axis=0), 2, mask.argmax(axis=0))
        self._sides = list(request.sides)
        ones = np.ones(len(self._A))
        if n is not None:
            self._sides += [(ones, n + 0.5), (-ones, 0.5 - n)]
        # The denominator is largest under one row: the count, or else the budget.
        budgets = [side for side in self._sides if side[0].min() >= 0]
        widest = max(budgets, key=lambda side: np.count_nonzero(side[0]), default=(ones, len(ones)))
        self._weight: Array = widest[0] if n is None else ones
        self._capacity = float(widest[1] if n is None else n)
        p = self._A.shape[1]
        self._k, self._prior = np.eye(2, p).ravel(), np.diag(np.tile(np.arange(p) >= 2, 2).astype(float))
        self.nodes = 0

    def run(self, most_nodes: float, deadline: float) -> float:
        """A lower bound on the loss of every allowed subset. It reaches the cutoff if the search ends."""
        free = np.isin(np.arange(len(self._A)), self._request.candidates)
        quarters = [np.array([k, k + 1]) * np.pi / 2 for k in range(4)]
        choices = [quarters if (self._class[free] == row).any() else [np.zeros(2)] for row in range(2)]
        tie = count()
        heap = [
            (0.0, next(tie), _Node(np.array(arcs), ~np.ones_like(free), free, 0.0))
            for arcs in product(*choices)
        ]
        closed = np.inf
        with progress("Proving the structure") as update:
            while (
                heap and heap[0][0] < self._cutoff() and self.nodes < most_nodes and perf_counter() < deadline
            ):
                update(heap[0][0] / self._cutoff(), f"{self.nodes:,} nodes")
                self.nodes += 1
                if (node := self._propagated(heapq.heappop(heap)[2])) is None:
                    continue
                if not node.free.any():
                    bound = self._leaf(tuple(np.flatnonzero(node.chosen).tolist())) / self._unit
                    closed = min(closed, max(bound, node.bound))
                    continue
                for child in self._children(node):
                    heapq.heappush(heap, (child.bound, next(tie), child))
        return float(min(closed, self._cutoff(), *(entry[0] for entry in heap[:1])) * self._unit)

    def _propagated(self, node: _Node) -> _Node | None:
        """With what each rule forces; None if one cannot be met."""
        chosen, free, before = node.chosen.copy(), node.free.copy(), -1
        while before != (before := int(free.sum())):
            for row, limit in self._sides:
                if (slack := limit - row @ chosen - np.minimum(row, 0) @ free) < 0:
                    return None
                chosen |= free & (-row > slack)
                free &= np.abs(row) <= slack
        return replace(node, chosen=chosen, free=free)

    def _children(self, node: _Node) -> list[_Node]:
        corners, cutoff = _corners(node.arcs), self._cutoff()
        bound, X, z = self._relax(node, corners, cutoff)
        if bound >= cutoff:
            return []
        scores, denominators, prices = self._denominators(node, corners, X)[:3]
        # Going against the knapsack's choice costs a measurement's reduced cost, at each corner.
        reduced, needed = scores - prices[:, None] * self._weight, np.trace(X[:, :2]) ** 2 / cutoff
        is_out = node.free & ((denominators[:, None] + np.minimum(reduced, 0)).max(axis=0) <= needed)
        is_in = node.free & ((denominators[:, None] - np.maximum(reduced, 0)).max(axis=0) <= needed)
        node = _Node(node.arcs, node.chosen | is_in, node.free & ~is_in & ~is_out, max(bound, node.bound), X)
        if not node.free.any() or 3 * (is_in | is_out).sum() > node.free.sum():
            return [node]

        widths = node.arcs[:, 1] - node.arcs[:, 0]
        row, middle = int(widths.argmax()), _corners(node.arcs.mean(axis=1, keepdims=True).repeat(2, axis=1))
        at_middle = np.trace(X[:, :2]) ** 2 / self._denominators(node, middle[:1], X)[1][0]
        if widths[row] > 1 or (widths[row] > 0.1 and at_middle - bound > (cutoff - bound) / 4):
            halves = [node.arcs.copy(), node.arcs.copy()]
            halves[0][row, 1] = halves[1][row, 0] = node.arcs[row].mean()
            return [replace(node, arcs=arcs) for arcs in halves]
        merit = (z * (1 - z) + 1e-3 * z + 1e-9) * scores.max(axis=0)
        branch = np.arange(len(z)) == np.where(node.free, merit, -1.0).argmax()
        rest = replace(node, free=node.free & ~branch)
        return [rest, replace(rest, chosen=node.chosen | branch)]

    def _relax(self, node: _Node, corners: Array, cutoff: float) -> tuple[float, Array, Array]:
        """The bound, its X, and the fractional subset: minimize k' M^-1 k over mixtures M of the atoms."""
        from scipy.optimize import nnls

        room = max(self._capacity - float(self._weight @ node.chosen), 0.0)
        even = node.chosen.astype(float) + node.free * min(
            room / max(float(self._weight @ node.free), TINY), 1.0
        )
        middle = _corners(node.arcs.mean(axis=1, keepdims=True).repeat(2, axis=1))[0]
        atoms, subsets, weights = self._atom(even, middle)[None], even[None], np.ones(1)
        ridge = 1e-9 * np.eye(len(self._k))
        best, X = (0.0, np.eye(2, self._A.shape[1])), node.X
        root = np.linalg.cholesky(atoms[0] * (1 + 1e-12 * np.eye(len(ridge))) + ridge)
        for step in range(_MOST_STEPS):
            back = np.linalg.inv(root)
            residual = back @ self._k
            x, value = back.T @ residual, float(residual @ residual)
            X = x.reshape(2, -1) if step or X is None else X
            _, denominators, _, fractions = self._denominators(node, corners, X)
            corner = int(denominators.argmax())
            if (bound := float(np.trace(X[:, :2]) ** 2 / denominators[corner])) > best[0]:
                best = bound, X
            if best[0] >= cutoff or (step and value - best[0] < 0.3 * (cutoff - best[0])):
                break
            kept = np.argsort(-weights, kind="stable")[: min(np.count_nonzero(weights), _MOST_ATOMS)]
            atoms = np.concatenate([atoms[kept], self._atom(fractions[corner], corners[corner])[None]])
            subsets = np.vstack([subsets[kept], fractions[corner]])
            weights = np.append(weights[kept] / weights[kept].sum(), 0.0)
            # Newton's step on the simplex is a least-squares problem in nonnegative weights.
            system = np.vstack([back @ (atoms @ x).T / np.sqrt(value), np.full(len(atoms), 100.0)])
            try:
                target = nnls(system, np.append(1.5 * residual / np.sqrt(value), 100.0))[0]
            except (RuntimeError, ValueError):
                break
            for length in 0.5 ** np.arange(8):
                trial = weights + length * (target / target.sum() - weights)
                try:
                    factor = np.linalg.cholesky(
                        (trial @ atoms.reshape(len(atoms), -1)).reshape(root.shape) + ridge
                    )
                except np.linalg.LinAlgError:
                    continue
                if np.square(np.linalg.solve(factor, self._k)).sum() < value:
                    weights, root = trial, factor
                    break
            else:
                if step:
                    break
        return best[0], best[1], weights @ subsets

    def _atom(self, z: Array, corner: Array) -> Array:
        (used,) = z.nonzero()
        A, p = self._A[used], self._A.shape[1]
        first, mixed, second = (A.T * (z[used] * corner[self._class[used]].T)[:, None, :]) @ A
        M = self._prior.copy()
        M[:p, :p] += first
        M[p:, p:] += second
        M[:p, p:] = M[p:, :p] = mixed
        return M

    def _denominators(self, node: _Node, corners: Array, X: Array) -> tuple[Any, Any, Any, Any]:
        """At each corner: the scores, the largest denominator, the knapsack's price, and its fractions."""
        first, second = X @ self._A.T
        squares = np.array([first * first, 2 * first * second, second * second]).T
        scores = np.vecdot(corners[:, self._class], squares) + 1e-12 * (squares[:, 0] + squares[:, 2])
        (free,) = node.free.nonzero()
        weight, room = np.maximum(self._weight[free], 1e-100), self._capacity - self._weight @ node.chosen
        gains = scores[:, free]
        order = np.argsort(-gains / weight, axis=1)
        each = np.arange(len(corners))[:, None]
        ordered, ratios = weight[order], (gains / weight)[each, order]
        filled = ordered.cumsum(axis=1)
        fractions = np.tile(node.chosen.astype(float), (len(corners), 1))
        fractions[each, free[order]] = np.clip((room - filled) / ordered + 1, 0, 1) * (ratios > 0)
        prices = np.where(filled > room, ratios, 0.0).max(axis=1, initial=0.0)
        # Any price gives a valid value, by duality.
        surplus = np.maximum(gains - prices[:, None] * self._weight[free], 0).sum(axis=1)
        total = np.square(X[:, 2:]).sum() + scores @ node.chosen + prices * room + surplus
        return scores, np.maximum(total, TINY), prices, fractions


def _corners(arcs: Array) -> Array:
    """For each choice of the triangles' corners and each class, the entries (11, 12, 22) of Z."""
    points = []
    for start, end in arcs.tolist():
        angles, radii = (
            np.array([start, (start + end) / 2, end]),
            np.array([1, 1 / np.cos((end - start) / 2), 1]),
        )
        cosine, sine = radii * np.cos(angles), radii * np.sin(angles)
        points.append((np.array([1 + cosine, sine, 1 - cosine]).T / 2)[: 3 if end > start else 1])
    return np.array([[first, second, (1.0, 0.0, 1.0)] for first, second in product(*points)])
