"""Local minimization of the loss over the allowed entries of H, in a scaled plant's units.

With E = (h G)^-1 h and C = D D' + diag(noise^2), the loss is trace(E C E').
"""

from dataclasses import dataclass
from time import perf_counter

import numpy as np
from numpy.typing import NDArray

from sosc_pyomo._tolerances import TINY
from sosc_pyomo.analysis.scaling import ScaledPlant
from sosc_pyomo.plants.labelled import Array, Mask

Subsets = NDArray[np.intp]
# The descent solves normal equations, so it takes the noise to be at least this.
NOISE_FLOOR = 1e-4
# The worst-case loss is approached through these ever higher norms of the eigenvalues.
_ORDERS = {"average": (1,), "worst_case": (4, 32, 256, 2048, 16384)}
# A combination whose E G is further than this from I has lost its digits.
_GAIN_ERROR = 1e-6


@dataclass(frozen=True, eq=False)
class Landscape:
    """The loss as a function of the columns in use and of their entries of h."""

    scaled: ScaledPlant
    mask: Mask
    kind: str

    def descend(
        self, subsets: Subsets, h: Array, sweeps: int, deadline: float = np.inf
    ) -> tuple[Array, Array]:
        """Improve a stack of combinations, each on its own columns. Returns them and their losses.

        With the other rows fixed, the best row is a least-squares solution, so each step is exact.
        A combination that cannot be made invertible gets an infinite loss.
        """
        G, D = self.scaled.G[subsets], self.scaled.D[subsets]
        allowed, diagonal = self.mask.T[subsets].mT, np.arange(subsets.shape[1])
        C = D @ D.mT
        C[:, diagonal, diagonal] += np.maximum(self.scaled.noise[subsets], NOISE_FLOOR) ** 2
        h = h * allowed
        with np.errstate(all="ignore"):
            for _ in range(sweeps):
                for i in range(h.shape[1]):
                    if perf_counter() > deadline:
                        break
                    Q = _inverse(h @ G)
                    seen_by_row = Q[:, :, i : i + 1] / np.linalg.norm(
                        Q[:, :, i : i + 1], axis=1, keepdims=True
                    )
                    rest = (Q - seen_by_row * (seen_by_row.mT @ Q)) @ h
                    cross = G @ (rest @ C - rest @ C @ rest.mT @ G.mT / 2)
                    system = (C - cross - cross.mT) * allowed[:, i, :, None] * allowed[:, i, None, :]
                    # The ridge settles the freedom to add rows of a smaller pattern to this one.
                    system[:, diagonal, diagonal] += np.where(
                        allowed[:, i], 1e-13 * C[:, diagonal, diagonal], 1.0
                    )
                    row = _solve(system, G @ seen_by_row * allowed[:, i, :, None])[:, :, 0]
                    h[:, i] = np.nan_to_num(row / np.linalg.norm(row, axis=1, keepdims=True))
            E = _inverse(h @ G) @ h
            is_sound = np.abs(E @ G - np.eye(h.shape[1])).max(axis=(1, 2)) < _GAIN_ERROR
            R = np.where(is_sound[:, None, None], E @ C @ E.mT, 0.0)
        losses = np.trace(R, axis1=1, axis2=2) if self.kind == "average" else np.linalg.eigvalsh(R)[:, -1]
        return h, np.where(is_sound, losses, np.inf)

    def polish(self, columns: Subsets, h: Array, deadline: float = np.inf) -> Array:
        """Follow the gradient from h to a local minimum, with the plant's true noise."""
        import scipy.optimize

        G, mask = self.scaled.G[columns], self.mask[:, columns]
        Y = np.hstack([self.scaled.D[columns], np.diag(self.scaled.noise[columns])])
        # In coordinates where each row's error is its length, the problem is well conditioned.
        bases, start = [], []
        for row, allowed in zip(h, mask, strict=True):
            directions, sizes, _ = np.linalg.svd(Y[allowed], full_matrices=False)
            sizes = np.maximum(sizes, 1e-10 * max(sizes[0], 1.0))
            bases.append(np.zeros((len(sizes), len(row))))
            bases[-1][:, allowed] = (directions / sizes).T
            coordinates = row[allowed] @ directions * sizes
            start.append(coordinates / np.linalg.norm(coordinates))
        basis, x = np.vstack(bases), np.concatenate(start)
        owner = np.repeat(np.eye(len(h)), [len(part) for part in start], axis=1)
        basis_G, basis_Y = basis @ G, basis @ Y

        def log_loss(x: Array, order: int) -> tuple[float, Array]:
            Q = _inverse((owner * x @ basis_G)[None])[0]
            M = Q @ (owner * x @ basis_Y)
            values, vectors = np.linalg.eigh(M @ M.T)
            largest = max(values[-1], TINY)
            shares = np.maximum(values / largest, TINY)
            total = float((shares**order).sum())
            slope = 2 * Q.T @ (vectors * shares ** (order - 1)) @ vectors.T @ M / (total * largest)
            gradient = slope @ (basis_Y - basis_G @ M).T
            return float(np.log(largest) + np.log(total) / order), (owner * gradient).sum(axis=0)

        def keep_time(_: Array) -> None:
            if perf_counter() > deadline:
                raise StopIteration

        for order in _ORDERS[self.kind]:
            options = {"ftol": 1e-14, "gtol": 1e-8, "maxiter": 500, "maxcor": 20}
            x = scipy.optimize.minimize(
                log_loss, x, (order,), "L-BFGS-B", True, callback=keep_time, options=options
            ).x  # type: ignore[call-overload]
        return np.asarray(owner * x @ basis)

    def predicted_reduction(self, columns: Subsets, h: Array) -> Array:
        """For every measurement, about how much the loss would fall if it joined these."""
        G, D, noise = self.scaled.G, self.scaled.D, np.maximum(self.scaled.noise, NOISE_FLOOR)
        Q = _inverse((h @ G[columns])[None])[0]
        E = Q @ h
        response, own = E @ D[columns], E * noise[columns]
        # What is left of each candidate's error once the present controlled variables have acted.
        left, echo = D - G @ response, G @ own
        gradient = Q.T @ (response @ left.T - own @ echo.T) / np.linalg.norm(Q, axis=0)[:, None]
        variance = noise**2 + np.square(left).sum(axis=1) + np.square(echo).sum(axis=1)
        return np.asarray((np.square(gradient) * self.mask).sum(axis=0) / variance)


def _inverse(stack: Array) -> Array:
    return _solve(stack, np.eye(stack.shape[1]))


def _solve(stack: Array, right: Array) -> Array:
    try:
        return np.asarray(np.linalg.solve(stack, right))
    except np.linalg.LinAlgError:
        return np.asarray(np.linalg.pinv(np.nan_to_num(stack)) @ right)
