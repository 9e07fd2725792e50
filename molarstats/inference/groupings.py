"""Errors that count further groupings.

Given those that cross the main groups, the groups are independent, and the errors of one grouping
hold. What the crossing ones add is known from the joint fit.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from molarstats.arrays import TINY, Floats
from molarstats.design.rows import EffectRows
from molarstats.fusion.base import Covariance, Fusion
from molarstats.hierarchy.joint.model import JointFit
from molarstats.inference.satterthwaite import Satterthwaite
from molarstats.inference.uncertainty import Df, Uncertainty, blended_df
from molarstats.linalg.roots import row_squares
from molarstats.linalg.solve import generalized_inverse


def of_one_fit(fusion: Fusion) -> Uncertainty:
    """For `pooled`, whose groups all have the shared vector's error."""
    root, df = _by_model(fusion)
    cells = Covariance.common(np.eye(root.shape[1]), len(fusion.params), root)
    return Uncertainty(cells, np.tile(df(np.eye(len(root))), (len(fusion.params), 1)), root, df)


def with_groupings(found: Uncertainty, fusion: Fusion, trusts_model: bool) -> Uncertainty:
    """Complete the errors that were `found` from the own fits."""
    joint = fusion.joint
    assert joint is not None
    if joint.is_nested and (fusion.normal is None or not trusts_model):
        return found
    if fusion.normal is None:  # own fits take crossing effects as known, so their error is added
        added = found.cells.working(joint.added_root)
        cells = replace(found.cells, own=found.cells.own + added @ added.T)
        return replace(
            found, cells=cells, shared_root=np.hstack([found.shared_root, joint.added_root])
        )
    root, df = _by_model(fusion)
    cells = _cells(found.cells, joint, root)
    cell_df = (
        found.cell_df if joint.is_nested else np.minimum(found.cell_df, _cell_df(cells, joint, df))
    )
    if trusts_model:
        return Uncertainty(cells, cell_df, root, df)
    # The model's covariance holds if slopes vary as was chosen. Where the groups' sandwich, with
    # what crossing groupings add, is larger, that is taken.
    inverse = np.linalg.inv(found.cells.working(root))
    robust = inverse @ found.cells.working(np.hstack([found.shared_root, joint.added_root]))
    values, vectors = np.linalg.eigh(robust @ robust.T)
    total = root @ vectors * np.sqrt(values.clip(1))
    return Uncertainty(cells, cell_df, total, partial(blended_df, root, total, df, found.df))


def _by_model(fusion: Fusion) -> tuple[Floats, Df]:
    joint = fusion.joint
    assert joint is not None
    root = joint.shared_root if fusion.shared_root is None else fusion.shared_root
    return root, Satterthwaite(joint.shared_root, joint.slopes, joint.scale_df).df


def _cells(cells: Covariance, joint: JointFit, root: Floats) -> Covariance:
    shared = cells.working(root)
    cells = replace(cells, shared=shared @ shared.T)
    main = joint.terms[0]
    if main.added is None:
        return cells
    made = cells.working(main.to_params @ main.basis)[cells.terms]
    through = made @ main.through @ generalized_inverse(cells.working(joint.shared_root))
    loading = np.eye(len(root))[cells.terms] - through
    return replace(cells, loading=loading, own=cells.own + made @ main.added @ made.T)


def _cell_df(cells: Covariance, joint: JointFit, df: Df) -> Floats:
    """What crossing groupings add to a cell (M, d) has the shared error's degrees of freedom."""
    share = (row_squares(joint.added_root) / cells.variances().clip(TINY)).clip(1e-6, 1)
    return df(np.eye(len(joint.added_root))) / share**2


def with_further_effects(
    joint: JointFit, exog: Floats, parts: list[EffectRows], variance: Floats, df: Floats
) -> tuple[Floats, Floats]:
    """Add further effects to the `variance` (n,) of rows' linear predictors, and to its `df`.

    A level not seen in the fit adds its grouping's variance, which has one degree of freedom fewer
    than levels. The df are the harmonic mean, by shares of the variance.
    """
    variance = variance + _of_seen_levels(joint, exog, parts)
    over_df = variance / df
    for term, part in zip(joint.terms.values(), parts, strict=True):
        values = part.columns.T @ (term.basis * term.is_further[:, None])
        unseen = np.einsum("nq,nq->n", values @ term.covariance, values) * (part.codes < 0)
        variance = variance + unseen
        over_df = over_df + unseen / max(term.n_levels - 1, 1)
    return variance, np.where(over_df > 0, variance / over_df.clip(TINY), df)


def _of_seen_levels(joint: JointFit, exog: Floats, parts: list[EffectRows]) -> Floats:
    """What further effects add (n,) to make the variance |x R - z B|² + z C z.

    R is the shared root, B the modes' error through it, and C their covariance given it.
    """
    total = np.zeros(len(exog))
    held = exog @ joint.shared_root
    through = np.zeros_like(held)
    slots: list[tuple[Floats, Floats, bool]] = []
    for (position, term), part in zip(joint.terms.items(), parts, strict=True):
        is_seen = (part.codes >= 0)[:, None]
        names = joint.names(position, part.codes.clip(0))
        for is_further in np.unique(term.is_further):
            values = part.columns.T @ (term.basis * (term.is_further == is_further)[:, None])
            values = values * is_seen
            for k, column in enumerate(values.T):
                moved = column[:, None] * term.through[part.codes, k]
                through += is_further * moved
                held -= (not is_further) * moved
                slots.append((names[:, k], column, is_further))
    for first, left, is_further in slots:
        for second, right, is_other_further in slots if is_further else ():
            total += (2 - is_other_further) * left * right * joint.covariances(first, second)
    return total + row_squares(held - through) - row_squares(held)
