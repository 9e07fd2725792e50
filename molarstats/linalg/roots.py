"""Triangular square roots of cross-product matrices.

A root R with R'R = X'X says as much as X'X does, without squaring its condition number.
"""

import numpy as np

from molarstats.arrays import Bools, Floats
from molarstats.design.rows import GroupedRows

# Up to this variance inflation, Cholesky loses at most 1e-10 and is several times faster than QR.
_MOST_INFLATION = 1e6
_UNDERFLOW = 1e-140  # the products of shorter columns have lost digits
_LARGEST_BLOCK = 24
_MOST_WORK_IN_A_BLOCK = 350_000
WIDEST_FOR_THREADS = 64  # wider products are large enough for BLAS to use its own threads
_MOST_AT_ONCE = 512  # small matrices that stay in cache together


def group_roots(rows: GroupedRows, table: Floats, height: int | None = None) -> Floats:
    """Return each group's root (G, p, p) of the columns `table` (p, N).

    With a `height` below p that no group exceeds, the roots (G, height, p) are the rows themselves.
    """
    if height is not None and height < len(table):
        roots = np.zeros((len(rows.sizes), height, len(table)))
        for run, batch in rows.batches(table):
            roots[run, : batch.shape[2]] = batch.swapaxes(1, 2)
        return roots
    roots = np.empty((len(rows.sizes), len(table), len(table)))
    accurate = rows.sizes >= len(table)
    if accurate.any():
        for run, batch in rows.batches(table):
            _cross_products(batch, roots[run])
        roots, accurate = _cholesky(roots, accurate)
    if not accurate.all():
        for run, batch in rows.batches(table):
            if (redo := np.flatnonzero(~accurate[run])).size:
                roots[run.start + redo] = householder(batch[redo].swapaxes(1, 2))
    return roots


def batched_roots(matrices: Floats) -> Floats:
    """Return roots (G, p, p) of `matrices` (G, n, p)."""
    possible = np.full(len(matrices), matrices.shape[1] >= matrices.shape[2])
    roots, accurate = _cholesky(matrices.swapaxes(1, 2) @ matrices, possible)
    if not accurate.all():
        roots[~accurate] = householder(matrices[~accurate])
    return roots


def stacked_root(matrices: Floats) -> Floats:
    """Return the root (p, p) of all rows of `matrices` (..., p) together."""
    return batched_roots(matrices.reshape(1, -1, matrices.shape[-1]))[0]


def householder(matrices: Floats) -> Floats:
    """Return roots (G, p, p) of `matrices` (G, n, p) by QR, which is stable at any rank."""
    n_groups, n_rows, n_columns = matrices.shape
    roots = np.zeros((n_groups, n_columns, n_columns))
    roots[:, :n_rows] = np.linalg.qr(matrices, mode="r")
    return roots


def appended(first: Floats, second: Floats) -> Floats:
    """Join two sets of groups. Where one has fewer equations, it gets equations of zeros."""
    shape = np.maximum(first.shape[1:], second.shape[1:]).astype(int)
    both = np.zeros((len(first) + len(second), *shape), np.result_type(first, second))
    both[: len(first)][tuple(map(slice, first.shape))] = first
    both[len(first) :][tuple(map(slice, second.shape))] = second
    return both


def invert_triangular(roots: Floats) -> Floats:
    """Invert upper triangular matrices (G, p, p) with non-zero diagonals."""
    size = roots.shape[-1]
    # Only numpy's BLAS is used: scipy's has its own threads, and the two pools stall each other.
    if size <= _LARGEST_BLOCK and not _are_many_and_small(roots):
        return np.linalg.inv(roots)
    inverse = np.zeros_like(roots)
    if size > _LARGEST_BLOCK:
        half = size // 2
        first = inverse[:, :half, :half] = invert_triangular(roots[:, :half, :half])
        second = inverse[:, half:, half:] = invert_triangular(roots[:, half:, half:])
        inverse[:, :half, half:] = -(first @ roots[:, :half, half:]) @ second
        return inverse
    for part in _parts(len(roots)):
        given = roots[part].transpose(1, 2, 0).copy()
        found = np.zeros(given.shape)
        for k in reversed(range(size)):
            found[k, k] = 1.0 / given[k, k]
            known = np.einsum("ig,ijg->jg", given[k, k + 1 :], found[k + 1 :, k + 1 :])
            np.multiply(known, -found[k, k], out=found[k, k + 1 :])
        inverse[part] = found.transpose(2, 0, 1)
    return inverse


def square_root(covariance: Floats) -> Floats:
    """A root (q, q) of a covariance that may be singular, accurate whatever its terms' sizes."""
    sizes = np.sqrt(np.maximum(np.diag(covariance), 0.0))
    if np.count_nonzero(covariance) == np.count_nonzero(sizes):
        return np.diag(sizes)
    units = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(covariance / np.outer(units, units))
    return sizes[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))


def row_squares(matrices: Floats) -> Floats:
    """Sum of squares along the last axis."""
    return np.einsum("...i,...i->...", matrices, matrices)


def column_norms(matrices: Floats) -> Floats:
    """Euclidean norm of each column: (..., n, p) to (..., p)."""
    return np.sqrt(np.einsum("...ij,...ij->...j", matrices, matrices))


def apply(matrices: Floats, vectors: Floats) -> Floats:
    """Multiply each matrix (G, a, b) by its vector (G, b), or all by one vector (b,)."""
    return np.einsum("...ij,...j->...i", matrices, vectors)


def add_diagonal(matrices: Floats, values: Floats | float) -> Floats:
    """Add to the diagonals of `matrices` (..., d, d) in place, and return them."""
    np.einsum("...ii->...i", matrices)[...] += values
    return matrices


def _cross_products(batch: Floats, out: Floats) -> None:
    """Write the products of the columns of `batch` (G, p, n) into `out` (G, p, p)."""
    n_groups, width, n_rows = batch.shape
    # Short blocks stay in cache, and keep BLAS from starting threads that compete with ours.
    step = _MOST_WORK_IN_A_BLOCK // width**2
    if width >= WIDEST_FOR_THREADS or n_rows <= step:
        np.matmul(batch, batch.swapaxes(1, 2), out=out)
        return
    whole = n_rows - n_rows % step
    blocks = batch[:, :, :whole].reshape(n_groups, width, -1, step).swapaxes(1, 2)
    rest = batch[:, :, whole:]
    np.matmul(rest, rest.swapaxes(1, 2), out=out)
    out += (blocks @ blocks.swapaxes(2, 3)).sum(axis=1)


def _cholesky(gram: Floats, possible: Bools) -> tuple[Floats, Bools]:
    """Factor in place of `gram`; say where the factor can be trusted."""
    if _are_many_and_small(gram):
        accurate = possible.copy()
        for part in _parts(len(gram)):
            accurate[part] &= _factor_together(gram[part]) < _MOST_INFLATION
        return gram, accurate
    norms = np.sqrt(np.diagonal(gram, axis1=1, axis2=2))
    accurate = possible & ((norms > _UNDERFLOW) & (norms < np.inf)).all(axis=1)
    norms[~accurate] = 1.0
    gram /= norms[:, :, None]
    gram /= norms[:, None, :]
    identity = np.eye(gram.shape[-1])
    gram[~accurate] = identity
    try:
        lower = np.linalg.cholesky(gram)
    except np.linalg.LinAlgError:  # numpy does not say which failed, so find them with a ridge
        pivots = np.diagonal(np.linalg.cholesky(gram + 1e-10 * identity), axis1=1, axis2=2)
        accurate &= pivots.min(axis=1) ** 2 > 1 / _MOST_INFLATION
        gram[~accurate] = identity
        try:
            lower = np.linalg.cholesky(gram)
        except np.linalg.LinAlgError:
            return gram, np.zeros_like(accurate)
    roots = lower.swapaxes(1, 2)
    with np.errstate(over="ignore", invalid="ignore"):
        accurate &= row_squares(invert_triangular(roots)).max(axis=1) < _MOST_INFLATION
    return np.multiply(roots, norms[:, None, :], out=gram), accurate


def _factor_together(gram: Floats) -> Floats:
    """Factor a row of all matrices at a time, in place. Returns each one's largest inflation.

    Eliminating the identity beside them gives the inverse. A singular matrix gives NaN.
    """
    size, index = gram.shape[-1], np.arange(gram.shape[-1])
    work = np.zeros((size, 2 * size, len(gram)))
    work[index, size + index] = np.sqrt(gram[:, index, index].T)
    with np.errstate(all="ignore"):
        for k in range(size):
            work[k, k:size] = gram[:, k, k:].T
            row = work[k, k : size + k + 1]
            row -= np.einsum("ig,ijg->jg", work[:k, k], work[:k, k : size + k + 1])
            row /= np.sqrt(row[0])
        gram[:] = work[:, :size].transpose(2, 0, 1)
        return np.einsum("ijg,ijg->jg", work[:, size:], work[:, size:]).max(axis=0)


def _are_many_and_small(matrices: Floats) -> bool:
    """Whether a loop over rows beats LAPACK's loop over matrices."""
    return matrices.shape[-1] <= _LARGEST_BLOCK and len(matrices) >= 4 * matrices.shape[-1]


def _parts(n_matrices: int) -> list[slice]:
    return [slice(start, start + _MOST_AT_ONCE) for start in range(0, n_matrices, _MOST_AT_ONCE)]
