"""Weights and covariances as matrices, and their roots."""

import numpy as np

from sosc_pyomo.plants.labelled import Array


def weight_matrix(weights: Array) -> Array:
    """A plant's weights, which are a matrix or only its diagonal, as a matrix."""
    return np.diag(weights) if weights.ndim == 1 else weights


def whitening(covariance: Array) -> Array:
    """An invertible W that makes W covariance W' the identity, in all but its faintest directions."""
    values, vectors = np.linalg.eigh(covariance)
    if values[-1] <= 0:
        return np.eye(len(values))
    return np.asarray((vectors / np.sqrt(np.maximum(values, 1e-6 * values[-1]))).T)


def symmetric_root(matrix: Array) -> Array:
    """The symmetric R whose square is the positive part of a symmetric matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray((vectors * np.sqrt(np.maximum(values, 0.0))) @ vectors.T)


def principal_axes(matrix: Array) -> Array:
    """The R with orthogonal columns for which R R' is the positive part of a symmetric matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return np.asarray(vectors * np.sqrt(np.maximum(values, 0.0)))
