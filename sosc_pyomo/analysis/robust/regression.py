"""Static estimation of the outputs by regression on records."""

import numpy as np

from sosc_pyomo.errors import InputError
from sosc_pyomo.plants.labelled import Array


def regression(X: Array, Y: Array, method: str, components: int | None) -> Array:
    """E of Y = X E', fitted on the leading directions of X (Lee 1991, (4.9) to (4.14)).

    They are those of X' X for "pca", and of X' Y Y' X for "pls", which has at most one for each output.
    """
    _, values, directions = np.linalg.svd(Y.T @ X if method == "pls" else X, full_matrices=False)
    rank = int(np.count_nonzero(values > max(X.shape) * np.finfo(float).eps * values[0]))
    if components is not None and components > rank:
        why = "at most one for each output" if method == "pls" else "as many as X has independent columns"
        raise InputError(f"components is {components}, but these data have {rank}: {why}.")
    P = directions[: rank if components is None else components].T
    return np.asarray((P @ np.linalg.lstsq(X @ P, Y)[0]).T, dtype=float)
