"""What else a MATLAB workspace may hold beside a model's matrices, and would be taken for a part of it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from sosc_pyomo.errors import InputError
from sosc_pyomo.files.block_names import folded

# The usual names of the sampled A that c2d gives.
_SAMPLED_A = ("ad", "adisc", "adiscrete", "az", "phi")
_SAMPLED_TWINS = ("bd", "dd")


def without_other_models(entries: Mapping[str, Any], warn: Callable[[str], None]) -> list[str]:
    """The variables that do not belong to the model of A. What cannot be told is refused by name."""
    names = {folded(name): name for name in entries}
    if (A := _matrix(entries, "A")) is None or len(A) != A.shape[1]:
        return []
    steps = [
        names[key]
        for key in ("ts", "dt")
        if key in names
        and (step := _matrix(entries, names[key])) is not None
        and step.size == 1
        and step.item() > 0
    ]
    B, Bd = _matrix(entries, "B"), _matrix(entries, names.get("bd", ""))
    twins = [
        names[key] for key in _SAMPLED_A if key in names and np.shape(_matrix(entries, names[key])) == A.shape
    ]
    held = [
        _held(A, np.zeros((len(A), 0)) if B is None or len(B) != len(A) else B, entries[step])
        for step in steps
    ]
    is_bd_sampled = any(_is_close(Bd, sampled_B) for _, sampled_B in held)
    is_known = is_bd_sampled or any(
        _is_close(_matrix(entries, twin), sampled_A) for twin in twins for sampled_A, _ in held
    )
    if not is_known and twins and (steps or (Bd is not None and np.shape(B) == Bd.shape)):
        raise InputError(
            f"The file has both A and {twins[0]}, so it is unclear which model "
            f"{'Bd' if Bd is not None else steps[0]} belongs to. Save one model alone, such as "
            "save('plant.mat', 'A', 'B', 'C', 'D')."
        )
    if is_known:
        # Only a hold gives a Bd that can be recognized. Another method's has the shape of B and stands by a
        # Cd.
        is_bd_sampled |= Bd is not None and np.shape(B) == Bd.shape and "cd" in names
        others = [*steps, *(names[key] for key in _SAMPLED_TWINS if key in names and is_bd_sampled)]
        warn(f"{', '.join([*twins, *others])} belong to the sampled twin of A, and are not read.")
        return others
    if steps and _is_continuous(A, is_sampling_time=folded(steps[0]) == "ts") and "samplingtime" not in names:
        raise InputError(
            f"{steps[0]} would make A a sampled model, but its eigenvalues are those of a continuous one. "
            f"Save the file without {steps[0]}; or if A is sampled, name that variable sampling_time."
        )
    return []


def require_no_descriptor(entries: Mapping[str, Any], *, may_be_Bd: bool) -> None:
    """A square E may be that of E dx/dt = A x + B u.

    Where it `may_be_Bd`, the disturbances' sizes can tell.
    """
    A, E = _matrix(entries, "A"), _matrix(entries, "E")
    if A is None or E is None or E.shape != A.shape:
        return
    if may_be_Bd:
        sizes = (np.size(entries[key]) for key in ("Wd", "md", "disturbances") if key in entries)
        if any(size in (len(A), A.size) for size in sizes):
            return
    elif np.array_equal(E, np.eye(len(A))):
        return
    raise InputError(
        "E is as large as A, so it may be that of the descriptor form E dx/dt = A x + B u. If it is, save "
        "E\\A and E\\B without it. "
        + ("If its columns are disturbances, name it Bd." if may_be_Bd else "If not, leave it out.")
    )


def _matrix(entries: Mapping[str, Any], name: str) -> Any:
    try:
        matrix = np.atleast_2d(np.asarray(entries[name], dtype=float))
    except (KeyError, TypeError, ValueError):
        return None
    return matrix if matrix.ndim == 2 and np.isfinite(matrix).all() else None


def _held(A: Any, B: Any, step: float) -> list[Any]:
    from scipy.linalg import expm

    with np.errstate(all="ignore"):
        return np.hsplit(
            expm(step * np.pad(np.hstack([A, B]), ((0, B.shape[1]), (0, 0))))[: len(A)], [len(A)]
        )


def _is_close(one: Any, other: Any) -> bool:
    return np.shape(one) == other.shape and bool(np.linalg.norm(one - other) <= 1e-3 * np.linalg.norm(other))


def _is_continuous(A: Any, *, is_sampling_time: bool) -> bool:
    """Sampling gives no negative real pole, and leaves the slow ones near 1."""
    poles = np.linalg.eigvals(A)
    is_negative = (poles.real < -1e-6) & (abs(poles.imag) < 1e-9)
    if (poles.real <= 1e-9).all() and abs(poles).max() > 1e-3:
        return True
    return bool(is_negative.any() and (not is_sampling_time or abs(poles).max() > 1 + 1e-6))
