"""Square-root factors: F stands for the covariance F F'."""

from functools import cache

import numpy as np

RANK = 1e-11  # of the largest singular value, once each row has unit length
ROUNDED_EIGENVALUE = 1e-14  # of a correlation matrix: a smaller one is rounding, which its root would magnify
FEW_ROWS = 16  # with no more, a QR is quicker than a search for empty rows


def triangular(*blocks: np.ndarray) -> np.ndarray:
    """The square lower-triangular factor of the blocks side by side, by QR. Leading axes are a batch."""
    wide = np.concatenate(blocks, axis=-1)
    if (size := wide.shape[-2]) > FEW_ROWS:  # noise seldom drives a bias, and a row of zeros stays one
        live = np.flatnonzero(wide.any(axis=(*range(wide.ndim - 2), -1)))
        if live.size < size / 2:
            factor = np.zeros((*wide.shape[:-1], size))
            factor[..., live[:, None], live] = triangular(wide[..., live, :])
            return factor
    if (missing := size - wide.shape[-1]) > 0:
        wide = np.concatenate([wide, np.zeros((*wide.shape[:-1], missing))], axis=-1)
    if wide.ndim > 2 or not wide.size:
        return np.asarray(np.linalg.qr(wide.mT, mode="r")).mT
    packed = np.linalg.qr(wide.T, mode="raw")[0]  # NumPy's own mask for "r" costs more than a small QR
    return np.where(_lower(len(wide)), packed[:, : len(wide)], 0.0)


@cache
def _lower(size: int) -> np.ndarray:
    return np.tri(size, dtype=bool)


def gram(factor: np.ndarray) -> np.ndarray:
    return factor @ factor.mT


def lengths(factor: np.ndarray) -> np.ndarray:
    """The sigma of each row, or 1 where that is zero."""
    sigma = np.sqrt(np.vecdot(factor, factor))
    return np.where(sigma > 0, sigma, 1.0)


def positive_part(matrix: np.ndarray) -> np.ndarray:
    """The nearest positive semidefinite matrices."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0.0)[..., None, :]) @ vectors.mT


def psd_factor(covariance: np.ndarray) -> np.ndarray:
    """A square factor of a covariance that may be singular, and whose entries may differ by many orders."""
    sigma = np.sqrt(np.maximum(np.diagonal(covariance, axis1=-2, axis2=-1), 0.0))
    divisor = np.where(sigma > 0, sigma, 1.0)
    values, vectors = np.linalg.eigh(covariance / divisor[..., :, None] / divisor[..., None, :])
    return sigma[..., :, None] * vectors * np.sqrt(np.where(values > ROUNDED_EIGENVALUE, values, 0.0))[..., None, :]
