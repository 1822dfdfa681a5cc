"""Batched algebra for Gaussians of which only some coordinates are known."""

from typing import NamedTuple

import numpy as np

from metagen.generative.law import Array, Index, Mask

PENALTIES = np.logspace(-6, 3, 28)  # of a ridge regression, for each row; 1e3 leaves no slope
COMPACT = 0.8  # the share of coordinates in use under which it pays to leave the others out
MIN_RESIDUAL = 1e-6  # of a coordinate's variance: columns that repeat each other keep a density


class Conditional(NamedTuple):
    """A batch of centred Gaussians, given their known coordinates.

    Attributes:
        precision: The inverse covariance of the known coordinates, and 0 elsewhere, (n, d, d).
        gain: `x @ gain` is the conditional mean of every coordinate, (n, d, d).
        variance: Each coordinate's conditional variance, (n, d).
    """

    precision: Array
    gain: Array
    variance: Array

    @classmethod
    def of(cls, covariance: Array, precision: Array) -> "Conditional":
        """From `covariance` (n, d, d) or (d, d), and its `masked_inverse`."""
        gain = precision @ covariance
        overall = np.diagonal(covariance, 0, -2, -1)
        explained = np.einsum("...ij,...ij->...j", gain, covariance)
        return cls(precision, gain, np.maximum(overall - explained, 1e-9 * overall))


def masked_inverse(covariance: Array, known: Mask) -> Array:
    """Invert `covariance` (n, d, d) or (d, d) on the `known` (n, d) coordinates. The rest is 0."""
    used = np.flatnonzero(known.any(0))  # Early in a chain, most are known in no row.
    if len(used) < COMPACT * known.shape[1]:
        block = ..., used[:, None], used
        inverse = np.zeros((*known.shape, known.shape[1]))
        inverse[block] = masked_inverse(covariance[block], known[:, used])
        return inverse
    both = known[:, :, None] & known[:, None, :]
    return np.linalg.inv(np.where(both, covariance, np.eye(known.shape[1]))) * both


def patterns(known: Mask) -> tuple[Mask, Index]:
    """The distinct rows of `known` (..., d), and which each is.

    A pattern is read as a binary number, so d is at most 62.
    """
    bits = np.arange(known.shape[-1])
    keys = known @ (1 << bits)
    distinct, which = np.unique(keys, return_inverse=True)
    return (distinct[:, None] >> bits) % 2 == 1, which.reshape(keys.shape)


def pattern_inverses(covariance: Array, known: Mask) -> tuple[Array, Index]:
    """The `masked_inverse` of one covariance for each of the `patterns`, and which each row has."""
    distinct, which = patterns(known)
    return masked_inverse(covariance, distinct), which


def apply(matrices: np.ndarray, vectors: np.ndarray) -> Array:
    """Each of `matrices` (..., d, d) times its own of `vectors` (..., d)."""
    return (matrices @ vectors[..., None])[..., 0]


def shrunk(covariance: Array, rows: float) -> Array:
    """The covariance to expect of new rows, given an estimate (d, d) from this many.

    Each coordinate is a ridge regression on the earlier ones, whose penalty maximises the
    evidence. A slope that noise explains is dropped, and an almost exact relation is kept.
    """
    scales = np.sqrt(np.diagonal(covariance))
    correlation = covariance / np.outer(scales, scales)
    result = np.eye(len(scales))
    for j in range(1, len(scales)):
        slopes, residual = _ridge_regression(correlation[:j, :j], correlation[:j, j], rows)
        result[:j, j] = result[j, :j] = result[:j, :j] @ slopes
        result[j, j] = slopes @ result[:j, j] + residual
    return result * np.outer(scales, scales)


def _ridge_regression(inputs: Array, cross: Array, rows: float) -> tuple[Array, float]:
    """The slopes and the predictive variance of a standardised target, from correlations."""
    spectrum, axes = np.linalg.eigh(inputs)
    spectrum = spectrum.clip(0)
    projected = axes.T @ cross
    weights = projected / (spectrum + PENALTIES[:, None])
    residuals = (1 - weights @ projected).clip(MIN_RESIDUAL)
    log_evidence = -np.log1p(spectrum / PENALTIES[:, None]).sum(1) - rows * np.log(residuals)
    best = log_evidence.argmax()
    parameters = (spectrum / (spectrum + PENALTIES[best])).sum()
    return axes @ weights[best], float(residuals[best] * (1 + parameters / rows))
