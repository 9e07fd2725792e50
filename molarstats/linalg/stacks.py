"""Algebra on stacks (M, a, b) of matrices, one for each group.

Many small matrices are laid out with the groups last in memory, so that each operation is a few
long vector operations. Other stacks go to BLAS and LAPACK matrix by matrix. Shapes are the same
either way, and results keep the layout of their arguments.
"""

import numpy as np

from molarstats.arrays import VALUES_IN_CACHE, Bools, Floats
from molarstats.linalg.roots import add_diagonal, invert_triangular

_WIDEST_ELEMENTWISE = 8
_FEWEST_ELEMENTWISE = 48
# Added to a diagonal in proportion, it outweighs the rounding that could make a pivot negative.
_ROUNDING = 1e-14


def empty_stack(n_groups: int, n_rows: int, n_columns: int) -> Floats:
    """An unfilled stack, in the layout that is faster at its size."""
    if n_rows <= _WIDEST_ELEMENTWISE and n_groups >= _FEWEST_ELEMENTWISE:
        return np.empty((n_rows, n_columns, n_groups)).transpose(2, 0, 1)
    return np.empty((n_groups, n_rows, n_columns))


def identities(n_groups: int, size: int) -> Floats:
    identity = empty_stack(n_groups, size, size)
    identity[:] = np.eye(size)
    return identity


def joined(*stacks: Floats) -> Floats:
    """Put stacks side by side in a new one."""
    widths = np.cumsum([0, *(stack.shape[2] for stack in stacks)])
    together = empty_stack(len(stacks[0]), stacks[0].shape[1], widths[-1])
    for stack, first, last in zip(stacks, widths, widths[1:], strict=False):
        together[:, :, first:last] = stack
    return together


def parts(stack: Floats) -> list[slice]:
    """Stretches of groups that are small enough for a step's temporaries to stay in cache."""
    step = max(4 * VALUES_IN_CACHE // max(stack[:1].size, 1), 1)
    return [slice(first, first + step) for first in range(0, len(stack), step)]


def take(stack: Floats, columns: Bools) -> Floats:
    """The flagged ones of the first `columns`; a view, if those are all."""
    if columns.all():
        return stack[:, :, : len(columns)]
    return joined(stack[:, :, np.flatnonzero(columns)])


def times(stack: Floats, matrix: Floats) -> Floats:
    """Multiply every matrix by one `matrix` (b, c) on the right."""
    if _is_groups_last(stack):
        return (matrix.T @ stack.transpose(1, 2, 0)).transpose(2, 0, 1)
    n_groups, n_rows, width = stack.shape
    flat = stack.reshape(n_groups * n_rows, width) @ matrix
    return flat.reshape(n_groups, n_rows, matrix.shape[1])


def between(left: Floats, stack: Floats, right: Floats) -> Floats:
    """`left` times each matrix times `right`, with the groups first in memory."""
    return np.ascontiguousarray(times(times(stack, right).swapaxes(1, 2), left.T).swapaxes(1, 2))


def product(left: Floats, right: Floats) -> Floats:
    """Multiply each group's pair of matrices."""
    if _is_groups_last(left) and _is_groups_last(right):
        found = np.empty((left.shape[1], right.shape[2], len(left)))
        # With order="C" in place of `out`, einsum is five times slower.
        np.einsum("ijg,jkg->ikg", left.transpose(1, 2, 0), right.transpose(1, 2, 0), out=found)
        return found.transpose(2, 0, 1)
    return _for_blas(left) @ _for_blas(right)


def cross(left: Floats, right: Floats) -> Floats:
    """Each group's left' right."""
    return product(left.swapaxes(1, 2), right)


def gram(stack: Floats, other: Floats | None = None) -> Floats:
    """The sum (b, c) of all groups' cross-products, with an `other` stack or with themselves."""
    other = stack if other is None else other
    if _is_groups_last(stack) and _is_groups_last(other):
        return (stack.transpose(1, 2, 0) @ other.transpose(1, 0, 2)).sum(axis=0)
    n_rows = len(stack) * stack.shape[1]
    flat = stack.reshape(n_rows, stack.shape[2])
    return flat.T @ (flat if other is stack else other.reshape(n_rows, other.shape[2]))


def whiten(root: Floats, table: Floats) -> tuple[Floats, float]:
    """Divide `table` by a Cholesky factor of I + root root'; also sum its log determinants."""
    if not root.size:
        return table, 0.0
    size = root.shape[1]
    covariance = product(root, root.swapaxes(1, 2))
    add_diagonal(covariance, 1 + _ROUNDING * np.diagonal(covariance, axis1=1, axis2=2))
    if not _is_groups_last(table):
        lower = np.linalg.cholesky(covariance)
        log_det = 2 * np.log(np.diagonal(lower, axis1=1, axis2=2)).sum()
        return invert_triangular(lower.swapaxes(1, 2)).swapaxes(1, 2) @ table, float(log_det)
    upper, given = covariance.transpose(1, 2, 0), table.transpose(1, 2, 0)
    solved, scales = np.empty(given.shape), np.empty((size, len(table)))
    for k in range(size):
        rest = given[k]
        if k:
            upper[k, k:] -= np.einsum("ig,ijg->jg", upper[:k, k], upper[:k, k:])
            known = np.einsum("ig,ijg->jg", upper[:k, k], solved[:k], out=solved[k])
            rest = np.subtract(rest, known, out=known)
        scales[k] = 1 / np.sqrt(upper[k, k])
        upper[k, k:] *= scales[k]
        np.multiply(rest, scales[k], out=solved[k])
    return solved.transpose(2, 0, 1), float(-2 * np.log(scales.prod(axis=0)).sum())


def orthonormal(block: Floats) -> Floats:
    """Orthonormal columns whose span includes that of `block`; a lone zero column stays zero."""
    if block.shape[2] > 1:
        return joined(np.linalg.qr(block)[0])
    norms = np.sqrt(np.einsum("gij,gij->gj", block, block))
    return block / np.maximum(norms, 1e-150)[:, None, :]


def _for_blas(stack: Floats) -> Floats:
    """BLAS takes matrices whose rows or columns are adjacent in memory."""
    return stack if stack.itemsize in stack.strides[1:] else np.ascontiguousarray(stack)


def _is_groups_last(stack: Floats) -> bool:
    return len(stack) >= _FEWEST_ELEMENTWISE and stack.strides[0] == stack.itemsize
