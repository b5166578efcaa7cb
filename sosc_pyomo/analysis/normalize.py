"""Divide by lengths of which some may be zero."""

import numpy as np

from sosc_pyomo.plants.labelled import Array


def one_where_zero(sizes: Array) -> Array:
    return np.where(sizes > 0, sizes, 1.0)


def unit_rows(matrix: Array) -> Array:
    """The matrix with each row at length 1. A row of zeros stays as it is."""
    return np.asarray(matrix / one_where_zero(np.linalg.norm(matrix, axis=1, keepdims=True)))
