"""The likelihood of `hierarchy.marginal`, for several groupings.

With Lambda a root of all random effects' covariance and A = I + Lambda' Z'Z Lambda, the log
determinant of V is that of A, and Z' V^-1 = Lambda'^-1 A^-1 Lambda' Z' (Bates and others 2015).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from molarstats.arrays import NEGLIGIBLE, TINY, Floats
from molarstats.hierarchy.joint.design import Design, Layout
from molarstats.hierarchy.marginal import Objective, Profile
from molarstats.hierarchy.structures import Blocks
from molarstats.linalg.roots import add_diagonal
from molarstats.linalg.sparse import Factor

_NEAR = 3.0  # the decrease in deviance below which the average information can be trusted


@dataclass(frozen=True)
class Products:
    """All that the likelihood needs of the rows.

    Attributes
    ----------
    gram : list of (n, q, q')
        Z'Z, for the layout's pairs.
    crossed, table : (Q, k) and (k, k)
        Z'T and T'T, for T as in `Design.cross_products`.
    cells : (M, q) or None
        Further variances of each main group's own, in the first term.
    is_held : bool
        The shared vector stays at its start.
    """

    design: Design
    layout: Layout
    gram: list[Floats]
    crossed: Floats
    table: Floats
    nobs: float
    cells: Floats | None = None
    is_held: bool = False

    @cached_property
    def information(self) -> Floats:
        """Each working column's total (q,) over all levels, were there no random effects."""
        own = self.gram[: len(self.design.terms)]
        return np.concatenate([np.einsum("lii->i", blocks) for blocks in own]).clip(1e-150)


@dataclass(frozen=True)
class JointMarginal(Profile):
    """The likelihood at one block-diagonal `covariance` (q, q) of all terms.

    Attributes
    ----------
    roots : list of (1 or L, q, q)
        Each term's part of Lambda.
    solved : (Q, k)
        A^-1 Lambda' Z'T.
    shared_score : (p,)
        X' V^-1 times the residual at the start.
    """

    products: Products
    objective: Objective
    covariance: Floats
    roots: list[Floats]
    factor: Factor
    solved: Floats
    shared_score: Floats

    @classmethod
    def at(
        cls, products: Products, objective: Objective, covariance: Floats, trace: float = NEGLIGIBLE
    ) -> "JointMarginal":
        """A `trace` of a level's sampling variance is added, so that Lambda has an inverse."""
        design = products.design
        roots: list[Floats] = []
        for term, span in zip(design.terms, design.spans, strict=True):
            floor = trace * term.n_levels / products.information[span]
            floor += 1e-14 * np.diag(covariance)[span]
            block = (covariance[span, span] + np.diag(floor))[None]
            if products.cells is not None and not roots:
                block = add_diagonal(block.repeat(term.n_levels, axis=0), products.cells)
            roots.append(np.linalg.cholesky(block))
        blocks = _between(products.layout, [root.swapaxes(1, 2) for root in roots], products.gram)
        for own in blocks[: len(roots)]:
            add_diagonal(own, 1.0)
        factor = products.layout.plan.factor(products.layout.places, _flat(blocks))
        right = _each(design, [root.swapaxes(1, 2) for root in roots], products.crossed)
        solved = factor.solve(right)
        table = products.table - right.T @ solved
        n_shared = design.basis.shape[1]
        first = n_shared * products.is_held
        log_det = factor.log_det + objective.penalty * covariance.trace()
        profile = Profile.of(
            table[first:, first:], n_shared - first, log_det, products.nobs, objective
        )
        return cls(
            products=products,
            objective=objective,
            covariance=covariance,
            roots=roots,
            factor=factor,
            solved=solved,
            shared_score=table[:n_shared, n_shared],
            **vars(profile),
        )

    def moved(self, covariance: Floats) -> "JointMarginal":
        return JointMarginal.at(self.products, self.objective, covariance)

    @property
    def design(self) -> Design:
        return self.products.design

    @property
    def shared(self) -> Floats:
        """The user's shared vector (d,)."""
        return self.design.start + self.design.basis[:, : len(self.solution)] @ self.solution

    @property
    def shared_root(self) -> Floats:
        """A root (d, p) of its covariance."""
        return self.design.basis @ self.inverse * np.sqrt(self.scale)

    @cached_property
    def _inverse_roots(self) -> list[Floats]:
        return [np.linalg.inv(root) for root in self.roots]

    @cached_property
    def spherical(self) -> Floats:
        """Lambda^-1 times the posterior mean (Q, targets), for the residual and for any skew."""
        found = self.solved[:, self.design.basis.shape[1] :].copy()
        found[:, 0] -= self.solved[:, : len(self.solution)] @ self.solution
        return found

    @cached_property
    def modes(self) -> Floats:
        """The posterior modes (Q,), without the skew, which moves only the shared vector."""
        spherical = self.spherical[:, :1] - self.spherical[:, 1:].sum(axis=1, keepdims=True)
        modes = self.times_root(spherical)[:, 0]
        return modes if self.design.means is None else modes + self.design.means

    def times_root(self, values: Floats, transposed: bool = False) -> Floats:
        """Lambda, or Lambda', times `values` (Q, k)."""
        roots = [root.swapaxes(1, 2) if transposed else root for root in self.roots]
        return _each(self.design, roots, values)

    def _scores_of(self, solved: Floats) -> Floats:
        return _each(self.design, [root.swapaxes(1, 2) for root in self._inverse_roots], solved)

    @cached_property
    def _scores(self) -> list[Floats]:
        """Z' V^-1 times the residual and any skew: each term's (L, q, targets)."""
        return self.design.split(self._scores_of(self.spherical))

    @cached_property
    def _overlap(self) -> Floats:
        """Z' V^-1 X (Q, p), in directions in which the shared vector has unit covariance."""
        return self._scores_of(self.solved[:, : len(self.solution)] @ self.inverse)

    def _inverse_blocks(self) -> list[Floats]:
        layout = self.products.layout
        return layout.blocks(self.design, self.factor.inverse.take(layout.places))

    def posterior(self) -> Floats:
        """Lambda A^-1 Lambda' at the layout's entries: the covariance given the shared vector."""
        return (
            _flat(_between(self.products.layout, self.roots, self._inverse_blocks())) * self.scale
        )

    def own_posterior(self) -> Floats:
        """The `posterior` (L, q, q) of each level of the first term."""
        return self.products.layout.blocks(self.design, self.posterior())[0]

    @cached_property
    def information(self) -> list[Floats]:
        """Each level's block (L, q, q) of Z' V^-1 Z; under REML, less the shared vector's part."""
        found = []
        parts = self._inverse_roots, self._inverse_blocks(), self.design.split(self._overlap)
        for inverse, posterior, overlap in zip(*parts, strict=False):
            blocks = _times(inverse.swapaxes(1, 2), _times(add_diagonal(-posterior, 1.0), inverse))
            found.append(blocks - self.objective.reml * np.einsum("lip,ljp->lij", overlap, overlap))
        return found

    @property
    def information_sums(self) -> Floats:
        """Each term's sum of `information` over its levels: (q, q)."""
        return linalg.block_diag(*(blocks.sum(axis=0) for blocks in self.information))

    @cached_property
    def gradient(self) -> Floats:
        """Of the deviance in the covariance: by term, sum Z'PZ - s s' / scale, for scores s."""
        signs = np.array([-1 / self.scale, 1.0])[: self.spherical.shape[1]]
        blocks = [np.einsum("lik,ljk,k->ij", scores, scores, signs) for scores in self._scores]
        return add_diagonal(
            self.information_sums + linalg.block_diag(*blocks), self.objective.penalty
        )

    def curvature(self, structure: Blocks, promised: float = 0.0) -> Floats:
        """The average information, s' E Z'PZ F s / scale for parameters' changes E and F.

        Far from the minimum its diagonal is the levels' expected one, as in Fisher scoring.
        """
        design = self.design
        rows, columns = structure.entries
        moves = np.zeros((design.firsts[-1], len(rows)))
        expected, totals = np.zeros((2, len(rows)))
        parts = design.spans, design.split(moves), self._scores, self.information
        for span, move, scores, information in zip(*parts, strict=True):
            for n in np.flatnonzero((span.start <= rows) & (rows < span.stop)):
                i = rows[n] - span.start
                j = columns[n] - span.start
                move[:, i, n] = scores[:, j, 0]
                move[:, j, n] = scores[:, i, 0]
                products = information[:, i, i] @ information[:, j, j]
                expected[n] = products + (i != j) * (
                    products + 2 * np.sum(information[:, i, j] ** 2)
                )
                totals[n] = np.vdot(move[:, :, n], scores[:, :, 0]) / self.scale
        spherical = _each(design, self._inverse_roots, moves)
        taken = self._overlap.T @ moves
        average = spherical.T @ (spherical - self.factor.solve(spherical)) - taken.T @ taken
        average /= self.scale
        average -= self.objective.estimates_scale * np.outer(totals, totals) / self.df
        values, vectors = np.linalg.eigh(average / np.sqrt(np.outer(expected, expected) + TINY))
        relative = (vectors * values.clip(1e-3)) @ vectors.T
        sizes = np.sqrt(expected + TINY) / (np.sqrt(np.diag(relative)) if promised > _NEAR else 1.0)
        return relative * np.outer(sizes, sizes)


def _times(left: Floats, right: Floats) -> Floats:
    """Multiply stacks of matrices; for single columns a product of numbers is many times faster."""
    return left * right if left.shape[2] == 1 else left @ right


def _each(design: Design, matrices: list[Floats], values: Floats) -> Floats:
    """Multiply every level's rows of `values` (Q, k) by its term's matrix."""
    found = np.empty(values.shape)
    for matrix, part, out in zip(matrices, design.split(values), design.split(found), strict=True):
        out[:] = _times(matrix, part)
    return found


def _between(layout: Layout, matrices: list[Floats], blocks: list[Floats]) -> list[Floats]:
    """M B M' for the pairs' `blocks` B, with each level's matrix M."""

    def of(term: int, levels: Floats) -> Floats:
        return matrices[term] if len(matrices[term]) == 1 else matrices[term][levels]

    return [
        _times(of(a, left), _times(block, of(b, right).swapaxes(1, 2)))
        for (a, b, left, right), block in zip(layout.pairs, blocks, strict=True)
    ]


def _flat(blocks: list[Floats]) -> Floats:
    return np.concatenate([block.ravel() for block in blocks])
