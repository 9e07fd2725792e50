"""Fit the variances of all groupings together, and what is kept of that fit."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from molarstats.arrays import Floats, Ints
from molarstats.design.rows import EffectRows, GroupedRows
from molarstats.hierarchy.joint.design import Design, Layout, Term
from molarstats.hierarchy.joint.marginal import JointMarginal, Products
from molarstats.hierarchy.marginal import Objective
from molarstats.hierarchy.optimizer import OptimizerSettings, Record, minimize
from molarstats.hierarchy.structures import Blocks

# Applies a function to the rows, wherever they are, and adds up its answers.
Summed = Callable[[Callable[[GroupedRows], tuple]], tuple[Any, ...]]


@dataclass(frozen=True)
class JointModel:
    """What is fitted; `cells` and `is_held` are as in `Products`.

    The `correlation_penalty`, in groups, is on the first term. Held, its variances stay too.
    """

    design: Design
    layout: Layout
    objective: Objective
    nobs: float
    cells: Floats | None = None
    correlation_penalty: float = 0.0
    is_held: bool = False

    @property
    def blocks(self) -> Ints:
        """As in `Term`, for all terms' columns."""
        parts = zip(self.design.terms, self.design.spans, strict=True)
        return np.concatenate([np.where(t.blocks < 0, -1, t.blocks + at.start) for t, at in parts])

    def structure(self, products: Products) -> Blocks:
        return Blocks.of(self.blocks, 1 / products.information, self.correlation_penalty)

    def products(self, summed: Summed, skew: Floats | None = None) -> Products:
        """One pass over the rows."""
        gram, crossed, table = summed(partial(self.design.cross_products, skew))
        gram.sort_indices()
        entries = np.asarray(gram[self.layout.rows, self.layout.columns]).ravel()
        blocks = self.layout.blocks(self.design, entries)
        rest = self.nobs, self.cells, self.is_held
        return Products(self.design, self.layout, blocks, crossed, table, *rest)

    def fit(
        self, products: Products, control: OptimizerSettings, start: Floats | None = None
    ) -> tuple[JointMarginal, Record]:
        """By default each variance starts at one level's sampling variance."""
        if start is None:
            n_levels, widths = np.transpose(self.design.shapes)
            start = np.diag((self.blocks >= 0) * np.repeat(n_levels, widths) / products.information)
        at = JointMarginal.at(products, self.objective, start)
        if self.is_held:
            return at, Record(control.tolerance, 0.0, 0, 1, True)
        return minimize(at, self.structure(products), JointMarginal.curvature, control, True)


@dataclass(frozen=True)
class FittedTerm(Term):
    """A term's estimates, on its q working columns.

    Attributes
    ----------
    covariance, modes : (q, q) and (L, q)
    through : (L, q, p)
        The modes' error is minus this times the shared vector's unit error, plus one of their own.
    reported, errors, n_effective : (k, q), (k,) and (k,)
        The combinations whose variances are shown, those variances' standard errors, and the
        effective number of levels behind each.
    added : (L, q, q) or None
        For the main grouping: what groupings that cross it add to its effects' covariance.
    """

    covariance: Floats
    modes: Floats
    through: Floats
    reported: Floats
    errors: Floats
    n_effective: Floats
    added: Floats | None = None

    @property
    def is_further(self) -> np.ndarray:
        """Flag the columns whose effects the groups' coefficients do not hold."""
        return np.asarray(~self.to_params.any(axis=0))


@dataclass(frozen=True)
class JointFit:
    """What is kept of a fit of several groupings.

    Attributes
    ----------
    terms : dict
        By position.
    keys, posterior : (entries,)
        The effects' covariance given the shared vector, for levels that met in a row; see `key`.
    shared_root, added_root : (d, p) and (d, any)
        Roots of the model's shared covariance, and of the part of it that crossing groupings add.
    slopes, scale_df : (n, p, p) and float
        As in `Satterthwaite`.
    llf : float or None
    n_params : int
    row_variance : float
        The noise of a typical row, on the scale of the linear predictor.
    log_alpha_error : float or None
    score_dispersion : float or None
        The variance of the main groups' scores over the family's, if that assumes its dispersion.
    pearson_excess : float
        As in `groupfit.likelihoods`, if the family's dispersion is estimated.
    """

    terms: dict[int, FittedTerm]
    keys: Ints
    posterior: Floats
    shared_root: Floats
    added_root: Floats
    slopes: Floats
    scale_df: float
    llf: float | None
    n_params: int
    row_variance: float
    log_alpha_error: float | None = None
    score_dispersion: float | None = None
    pearson_excess: float = 1.0

    @property
    def is_nested(self) -> bool:
        """Whether the main groups are independent of each other."""
        terms = self.terms.values()
        return all(t.is_nested or (t.is_main and not t.is_further.any()) for t in terms)

    def further_predictor(self, codes: Ints, effects: tuple[EffectRows, ...]) -> Floats:
        """What `params` lacks for rows with these main `codes` (n,); zero for unseen levels."""
        total = np.zeros(len(codes))
        for term in self.terms.values():
            if term.is_further.any():
                part = term.of(codes, codes, effects)
                modes = term.modes @ (term.basis.T * term.is_further)
                total += np.einsum("qn,nq->n", part.columns, modes[part.codes]) * (part.codes >= 0)
        return total

    def names(self, position: int, levels: Ints) -> Ints:
        """Numbers (n, q) for the effects of a term's `levels` (n,); adding levels changes none."""
        ends = np.cumsum([0, *(len(term.blocks) for term in self.terms.values())])
        return levels[:, None].astype(np.int64) * ends[-1] + np.arange(
            *ends[position : position + 2]
        )

    def covariances(self, first: Ints, second: Ints) -> Floats:
        """The `posterior` between effects with these `names`; zero if they never met."""
        keys = key(first, second)
        found = np.searchsorted(self.keys, keys).clip(0, len(self.keys) - 1)
        return np.where(self.keys[found] == keys, self.posterior[found], 0.0)


def key(first: Ints, second: Ints) -> Ints:
    """One number for two effects' names, in either order."""
    return (np.minimum(first, second) << 32) + np.maximum(first, second)
