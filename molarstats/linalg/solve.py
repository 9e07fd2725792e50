"""Least squares from triangular roots, with rank and estimability."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from molarstats.arrays import Bools, Floats, Ints
from molarstats.linalg.roots import (
    apply,
    column_norms,
    householder,
    invert_triangular,
    row_squares,
)

# On columns of unit length. Rounding leaves about 1e-15; a cubic in the year has about 1e-8.
RANK_TOLERANCE = 1e-11
_MOST_VALUES = 2**17


@dataclass(frozen=True)
class Solution:
    """G problems |target - root b|^2 + residual, with rows beyond the rank set to zero.

    Attributes
    ----------
    root, inverse : (G, k, d) and (G, d, k)
        `inverse` is a generalised inverse of `root`.
    target, params : (G, k) and (G, d)
        `params` is one minimiser; only its `estimable` entries are unique.
    residual, rank : (G,)
    """

    root: Floats
    target: Floats
    residual: Floats
    inverse: Floats
    params: Floats
    rank: Ints
    estimable: Bools


def solve_roots(augmented: Floats) -> Solution:
    """Solve from roots (G, k + 1, d + 1) of the design with the response as its last column.

    A root is triangular if k = d. Otherwise k < d, and its last row holds only a residual.
    """
    n_groups = len(augmented)
    n_parts = min(augmented.size // _MOST_VALUES + 1, n_groups)
    if n_parts <= 1:
        return _solve_at_once(augmented)
    # Many groups go in parts that stay in cache, or the time would grow faster than their number.
    whole: dict[str, np.ndarray] = {}
    for first, last in pairwise(np.linspace(0, n_groups, n_parts + 1).astype(int)):
        for name, part in vars(_solve_at_once(augmented[first:last])).items():
            if name not in whole:
                whole[name] = np.empty((n_groups, *part.shape[1:]), part.dtype)
            whole[name][first:last] = part
    return Solution(**whole)


def estimable_columns(root: Floats) -> Bools:
    """Flag (G, d) the coefficients that any roots (G, k, d) determine."""
    padded = np.pad(root, ((0, 0), (0, 1), (0, 1)))
    return solve_roots(householder(padded) if root.shape[1] >= root.shape[2] else padded).estimable


def _solve_at_once(augmented: Floats) -> Solution:
    root = augmented[:, :-1, :-1].copy()
    target = augmented[:, :-1, -1].copy()
    residual = augmented[:, -1, -1] ** 2
    n_groups, height, n_terms = root.shape
    norms = column_norms(root)
    inverse, is_regular = _plain_inverse(root, norms)
    rank = np.full(n_groups, n_terms)
    estimable = np.ones((n_groups, n_terms), dtype=bool)
    part = np.flatnonzero(~is_regular)
    if part.size:
        # A group with few rows has few equations, and the rest of its root is zeros.
        used = 1 + np.flatnonzero(root[part].any(axis=(0, 2))).max(initial=0)
        scale = np.where(norms[part] > 0, norms[part], 1.0)
        left, values, right = _thin_svd(root[part, :used] / scale[:, None, :])
        kept = values > RANK_TOLERANCE
        target[part, :used] = apply(left.swapaxes(1, 2), target[part, :used])
        rank[part] = kept.sum(axis=1)
        is_beyond = np.arange(height) >= rank[:, None]
        residual += row_squares(target * is_beyond)
        target[is_beyond] = 0.0
        present = (norms[part] > 0)[:, None, :]
        root[part, :used] = (values * kept)[:, :, None] * right * scale[:, None, :] * present
        scaled_inverse = right.swapaxes(1, 2) / np.where(kept, values, np.inf)[:, None, :]
        inverse[part] = 0.0
        inverse[part, :, :used] = scaled_inverse / scale[:, :, None]
        # A term is estimable if no null vector moves it by more than rounding could explain.
        rounding = np.maximum(100 * (values * ~kept).max(axis=1), 1e-13)[:, None]
        tolerance = np.minimum(rounding * (1 + np.sqrt(row_squares(scaled_inverse))), 1e-3)
        estimable[part] = _null_lengths(right, kept) < tolerance
    return Solution(root, target, residual, inverse, apply(inverse, target), rank, estimable)


def _plain_inverse(root: Floats, norms: Floats) -> tuple[Floats, Bools]:
    """The inverses (G, d, k) of the roots that are safely of rank d, and which those are."""
    n_groups, height, n_terms = root.shape
    pivots = np.abs(np.diagonal(root, axis1=1, axis2=2))
    regular = (pivots > RANK_TOLERANCE * norms[:, :height]).all(axis=1) & (height == n_terms)
    if not regular.any():
        return np.empty((n_groups, n_terms, height)), regular
    with np.errstate(over="ignore", invalid="ignore"):
        inverse = invert_triangular(
            root if regular.all() else np.where(regular[:, None, None], root, np.eye(n_terms))
        )
        regular &= (np.sqrt(row_squares(inverse)) * norms < 1 / RANK_TOLERANCE).all(axis=1)
    return inverse, regular


def _thin_svd(matrices: Floats) -> tuple[Floats, Floats, Floats]:
    """U (G, k, k), the singular values and V' (G, k, d), without work on columns of zeros."""
    is_present = matrices.any(axis=1)
    width = max(is_present.sum(axis=1).max(), matrices.shape[1])
    if width == matrices.shape[2]:
        return np.linalg.svd(matrices, full_matrices=False)
    columns = np.argsort(~is_present, axis=1, kind="stable")[:, None, :width]
    left, values, packed = np.linalg.svd(np.take_along_axis(matrices, columns, 2), False)
    right = np.zeros(matrices.shape)
    np.put_along_axis(right, columns, packed, 2)
    return left, values, right


def _null_lengths(right: Floats, kept: Bools) -> Floats:
    """The length (G, d) of each axis e outside the span of the `kept` rows V' of `right`."""
    height, n_terms = right.shape[1:]
    if height == n_terms:
        return column_norms(right * ~kept[:, :, None])
    # 1 - |V'e|² loses half the digits, so |e - V V'e| is taken for the k axes nearest the span.
    span = right * kept[:, :, None]
    nearest = np.argsort(-column_norms(span), axis=1)[:, :height]
    outside = np.take_along_axis(span, nearest[:, None], 2).swapaxes(1, 2) @ span
    outside -= nearest[:, :, None] == np.arange(n_terms)
    lengths = np.ones((len(right), n_terms))
    np.put_along_axis(lengths, nearest, np.sqrt(row_squares(outside)), 1)
    return lengths


def generalized_inverse(root: Floats) -> Floats:
    """Return T (p, rank) such that `root` (p, p, triangular) times T has orthonormal columns."""
    norms = column_norms(root)
    if (np.abs(root.diagonal()) > RANK_TOLERANCE * norms).all():
        inverse = invert_triangular(root[None])[0]
        if (np.sqrt(row_squares(inverse)) * norms < 1 / RANK_TOLERANCE).all():
            return inverse
    solution = solve_roots(np.pad(root, (0, 1))[None])
    return solution.inverse[0][:, : solution.rank[0]]


def aliased_columns(root: Floats, first: int | None = None) -> Bools:
    """Flag each column of a root (p, p) that is a combination of earlier ones; `first` leads."""
    norms = column_norms(root)
    _, values, right = np.linalg.svd(root / np.where(norms > 0, norms, 1.0))
    null = right[values <= RANK_TOLERANCE]
    aliased = np.zeros(len(norms), dtype=bool)
    for k in np.argsort(np.arange(len(norms)) != first, kind="stable")[::-1]:
        if len(null) and np.abs(null[:, k]).max() > 1e-7:
            pivot = np.abs(null[:, k]).argmax()
            null = np.delete(null - np.outer(null[:, k] / null[pivot, k], null[pivot]), pivot, 0)
            aliased[k] = True
    return aliased
