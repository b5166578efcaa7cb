"""Bounds on the structured singular value that need only linear algebra.

Any scaling gives an upper bound, and any perturbation a lower one. So these functions both start the
semidefinite programs and check their answers. The scalings and the power iteration take stacks.
"""

from typing import NamedTuple

import numpy as np

from sosc_pyomo._clock import can_afford
from sosc_pyomo._tolerances import ROOT_OF_TINY, SINGULAR
from sosc_pyomo.plants.labelled import Array
from sosc_pyomo.plants.perturbation import BlockStructure, Complex

# The change at which the power iteration ends.
_SETTLED = 1e-10


class DScaling(NamedTuple):
    """Block-diagonal matrices that turn M into `left` M inv(`right`), and commute with the perturbation."""

    left: Complex
    right: Complex

    def apply(self, M: Complex) -> Complex:
        scaled: Complex = self.left @ M @ np.linalg.inv(self.right)
        return scaled

    def then(self, other: "DScaling") -> "DScaling":
        return DScaling(other.left @ self.left, other.right @ self.right)

    def at(self, point: int) -> "DScaling":
        return DScaling(self.left[point], self.right[point])


def adjoint(M: Complex) -> Complex:
    return M.conj().swapaxes(-1, -2)


def largest_gain(M: Complex) -> Array:
    if not M.size:
        return np.zeros(M.shape[:-2])
    return np.asarray(np.linalg.svd(M, compute_uv=False)[..., 0], dtype=float)


def scalar_scaling(structure: BlockStructure, factors: Array) -> DScaling:
    """The scaling with one positive factor for each block."""
    left, right = (factors @ member.T for member in (structure.readers, structure.drivers))
    return DScaling(*(side[..., None] * np.eye(side.shape[-1], dtype=complex) for side in (left, right)))


def balancing_factors(M: Complex, structure: BlockStructure, sweeps: int = 60) -> Array:
    """The factors that minimize the Frobenius norm of each scaled matrix (Osborne's iteration)."""
    size = np.maximum(abs(M).max(axis=(-1, -2), keepdims=True), ROOT_OF_TINY)
    energy = structure.readers.T @ abs(M / size) ** 2 @ structure.drivers
    own = np.trace(energy, axis1=-1, axis2=-2)
    energy = energy * (1 - np.eye(len(structure)))
    squares = np.ones(energy.shape[:-1])
    for _ in range(sweeps):
        before = squares.copy()
        # Where a block only reads or only drives, the best factor is infinite. This keeps it finite.
        total = (energy * squares[..., :, None] / squares[..., None, :]).sum(axis=(-1, -2))
        floor = 1e-18 * (own + total) + ROOT_OF_TINY
        for block in range(len(structure)):
            out = (energy[..., block, :] / squares).sum(axis=-1) * squares[..., block]
            into = (energy[..., :, block] * squares).sum(axis=-1) / squares[..., block]
            squares[..., block] *= np.sqrt((into + floor) / (out + floor))
        squares = np.clip(squares / squares[..., -1:], 1e-60, 1e60)
        if abs(np.log(squares / before)).max() < 1e-2:
            break
    return np.sqrt(squares)


def projected_balancing(M: Complex, V: Complex, structure: BlockStructure) -> DScaling:
    """Scalings that make each M small on the null space of its V, by projecting and balancing in turn."""
    factors = np.ones((len(M), len(structure)))
    for _ in range(12):
        scaling = scalar_scaling(structure, factors)
        seen = V @ np.linalg.inv(scaling.right)
        seen = seen / (np.linalg.norm(seen, axis=-1, keepdims=True) + ROOT_OF_TINY)
        scaled = scaling.apply(M)
        step = balancing_factors(scaled - scaled @ np.linalg.pinv(seen) @ seen, structure, sweeps=3)
        factors = np.clip(factors * np.clip(step, 0.1, 10), 1e-6, 1e6)
    return scalar_scaling(structure, factors)


class Alignment(NamedTuple):
    """A `lower` bound on mu, the `perturbation` of norm 1 / lower that proves it, and scaling `factors`."""

    lower: Array
    perturbation: Complex
    factors: Array


def align(M: Complex, structure: BlockStructure, start: Complex, rounds: int = 200) -> Alignment:
    """The power iteration of Packard, Fan and Doyle, from the input vectors `start`.

    At its fixed point the `factors` make `lower` a singular value of the scaled matrix. If that is
    the largest one, both bounds are exact.
    """
    readers, drivers = structure.readers, structure.drivers
    repeated = [part for part in structure.parts if part.repeated]

    def unit(vectors: Complex) -> Complex:
        return np.asarray(vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + ROOT_OF_TINY))

    def lengths(vectors: Complex, member: Array) -> Array:
        return np.asarray(np.sqrt(abs(vectors) ** 2 @ member) + 1e-30)

    def phase(x: Complex, y: Complex) -> Complex:
        return np.asarray(np.exp(1j * np.angle((x.conj() * y).sum(axis=-1, keepdims=True))))

    b = w = unit(start)
    back, w_lengths = adjoint(M), lengths(w, drivers)
    for _ in range(rounds):
        a = unit((M @ b[..., None])[..., 0])
        a_lengths = lengths(a, readers)
        z = a * ((w_lengths / a_lengths) @ readers.T)
        for part in repeated:
            z[..., part.reads] = phase(w[..., part.drives], a[..., part.reads]) * w[..., part.drives]
        w = unit((back @ z[..., None])[..., 0])
        w_lengths, before = lengths(w, drivers), b
        b = w * ((a_lengths / w_lengths) @ drivers.T)
        for part in repeated:
            b[..., part.drives] = phase(a[..., part.reads], w[..., part.drives]) * a[..., part.reads]
        if abs(abs(b) - abs(before)).max() < _SETTLED or not can_afford(0.0):
            break

    into, out = w / (w_lengths @ drivers.T), a / (a_lengths @ readers.T)
    delta = into[..., :, None] * out.conj()[..., None, :] * (drivers @ readers.T)
    for part in repeated:
        turn = phase(a[..., part.reads], w[..., part.drives])[..., None]
        delta[..., part.drives, part.reads] = turn * np.eye(part.reads.stop - part.reads.start)
    values = np.linalg.eigvals(M @ delta)
    dominant = np.take_along_axis(values, abs(values).argmax(axis=-1)[..., None], axis=-1)
    delta = np.where(np.abs(dominant) > ROOT_OF_TINY, 1 / (dominant + ROOT_OF_TINY), 0)[..., None] * delta
    return Alignment(
        np.abs(dominant[..., 0]).astype(float), delta, np.sqrt(np.clip(w_lengths / a_lengths, 1e-16, 1e16))
    )


def best_alignment(M: Complex, structure: BlockStructure, seed: int) -> Alignment:
    """The best of several starts among the leading singular vectors of well-scaled matrices."""
    _, values, right = np.linalg.svd(M, full_matrices=False)
    random = np.random.default_rng(seed).normal(size=(2, 6, 1, values.shape[-1]))
    mixture = (random[0] + 1j * random[1]) * (values / (values[..., :1] + ROOT_OF_TINY)) ** 4
    found = align(M, structure, (mixture[..., None, :] @ right.conj())[..., 0, :], rounds=100)
    best = found.lower.argmax(axis=0), np.arange(len(M))
    return Alignment(*(part[best] for part in found))


def null_space(M: Complex) -> Complex:
    """An orthonormal basis of the vectors that M maps to zero, whatever the sizes of its rows."""
    lengths = np.linalg.norm(M, axis=1)
    rows = M[lengths > 0] / lengths[lengths > 0, None]
    if not len(rows):
        return np.eye(M.shape[1], dtype=complex)
    _, values, right = np.linalg.svd(rows)
    return adjoint(right[np.count_nonzero(values > 1e-13) :])


def unscalable_gain(
    M: Complex, structure: BlockStructure, directions: Complex, rounding: float = 0.0
) -> float:
    """A gain that no scaling can bring M below, as shown by inputs along the columns of `directions`.

    If every block reads b^2 times the energy that it drives, then so does every weighted sum of the
    blocks. The block with the least ratio is silenced in turn, since it may carry only rounding errors.
    The directions may be wrong by the share `rounding` of their size.
    """
    best, parts, error = 0.0, list(structure.parts), rounding * float(np.linalg.norm(directions))
    while parts and directions.size:
        outputs, ratios = M @ directions, []
        for part in parts:
            into, out = directions[part.drives], outputs[part.reads]
            if not part.repeated:
                into, out = (np.array([[np.linalg.norm(signal)]]) for signal in (into, out))
            ratios.append(_least_ratio(out, into, error * float(np.linalg.norm(M[part.reads])), error))
        if np.isfinite(least := min(ratios)):
            best = max(best, least)
        silenced = parts.pop(int(np.argmin(ratios))).drives
        directions = _silence(directions, silenced)
    return best


def _least_ratio(out: Complex, into: Complex, out_error: float, into_error: float) -> float:
    """The largest b with out out* >= b^2 into into*, were both wrong by their errors."""
    if out.shape == (1, 1):
        driven = abs(into[0, 0]) + into_error
        return float(max(abs(out[0, 0]) - out_error, 0.0) / driven) if driven else np.inf
    left, values, _ = np.linalg.svd(out)
    values = np.pad(values, (0, len(out) - len(values))) - out_error
    into = np.hstack([into, into_error * np.eye(len(into))])
    share = float(largest_gain(adjoint(left) @ into / np.maximum(values, ROOT_OF_TINY)[:, None]))
    return 1 / share if share else np.inf


def _silence(directions: Complex, rows: slice) -> Complex:
    """The combinations of the directions that are zero in these rows, with the others' energy kept."""
    kept = directions @ null_space(directions[rows])
    kept[rows] = 0
    return np.asarray(kept[:, np.linalg.norm(kept, axis=0) > 1e-9 * np.linalg.norm(directions)])


def certified_gain(M: Complex, structure: BlockStructure) -> Array:
    """The least g with M* M <= diag(I, g^2 I), the last part being the performance block's.

    For a scaled M it bounds the worst-case gain. It is infinite where the scaling proves nothing.
    """
    first = structure.parts[-1].drives.start
    uncertain, external = M[..., :first], M[..., first:]
    room, vectors = np.linalg.eigh(np.eye(M.shape[-2]) - uncertain @ adjoint(uncertain))
    gain = largest_gain(adjoint(vectors) @ external / np.sqrt(np.maximum(room, 1e-16))[..., None])
    return np.where(room[..., 0] > SINGULAR, gain, np.inf)


def perturbed_gain(M: Complex, perturbation: Complex) -> float:
    """The gain of the performance channel, with the other blocks closed by `perturbation`."""
    columns, rows = perturbation.shape
    loop = np.linalg.solve(np.eye(rows) - M[:rows, :columns] @ perturbation, M[:rows, columns:])
    return float(largest_gain(M[rows:, columns:] + M[rows:, :columns] @ perturbation @ loop))
