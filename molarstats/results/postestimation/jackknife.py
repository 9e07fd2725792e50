"""One Newton step from the full fit to that without a group, for all groups at once."""

from dataclasses import dataclass

import numpy as np

from molarstats.arrays import Bools, Floats
from molarstats.design.rows import GroupedRows
from molarstats.estimation.joint.maximum import Maximum
from molarstats.hierarchy import curvature, posterior
from molarstats.hierarchy.coordinates import is_level
from molarstats.hierarchy.groups import column_means
from molarstats.hierarchy.marginal import Marginal
from molarstats.inference.linear import Linear
from molarstats.inference.sandwich import Sandwich
from molarstats.linalg.roots import apply, column_norms, row_squares


@dataclass(frozen=True)
class Derivatives:
    """For the n parameters of the random effects' covariance.

    Attributes
    ----------
    held : (M, d)
        What each group adds to the shared vector while they are held.
    gradients, hessian : (M, n) and (n, n)
        What each group adds to the deviance's gradient in them, and its curvature.
    slopes : (d, n)
        How the shared vector falls with them.
    is_free : (n,)
        Those that are not at zero.
    """

    held: Floats
    gradients: Floats
    hessian: Floats
    slopes: Floats
    is_free: Bools

    @property
    def change(self) -> Floats:
        """That (M, d) with the variances held, plus the Newton step B H^-1 s in them."""
        free = self.is_free
        step = np.linalg.solve(self.hessian[np.ix_(free, free)], self.slopes[:, free].T)
        return self.held + self.gradients[:, free] @ step

    def displacements(self, units: Floats) -> list[Floats]:
        """Squared moves (M,): of the shared vector, directly and by the variances; and of those."""
        unbounded = np.linalg.solve(self.hessian, self.gradients.T).T
        return [
            row_squares(self.held @ units),
            row_squares(unbounded @ self.slopes.T @ units),
            np.sum(unbounded * self.gradients, axis=1),
        ]


def with_variances_held(at: Marginal) -> tuple[Floats, Floats]:
    """(I - A)^-1 g (M, r) and that inverse, for a group's score g and share A of information."""
    sandwich = Sandwich.of(at)
    inverse = np.linalg.inv((1 + 1e-10) * np.eye(len(at.solution)) - sandwich.leverage)
    return apply(inverse, sandwich.scores), inverse


def of_groups(linear: Linear, at: Marginal, held: Floats) -> Derivatives:
    """With one grouping, whose likelihood is `at`. `held` (M, r) is from `with_variances_held`."""
    groups = linear.groups
    root = linear.effects.basis @ at.shared_root[: groups.fits.n_terms]
    structure = linear.model.structure(at.reduced)
    scores = at.scores[:, :, 0]
    deleted = scores + apply(at.overlap.swapaxes(1, 2), held)
    shares = at.information - deleted[:, :, None] * deleted[:, None, :]
    if at.objective.estimates_scale:
        floors = groups.quadratic.floor / groups.noise.dispersion
        excess = floors + row_squares(Sandwich.of(at).residual[:, :, 0]) - groups.fits.nobs
        shares += np.multiply.outer(excess / at.df, scores.T @ scores)
    moves = np.tensordot(at.overlap, scores, (0, 0))
    slopes = np.array([structure.sums(move + move.T) / 2 for move in moves])
    return Derivatives(
        held @ root.T,
        np.array([structure.sums(share) for share in shares]) + 2 * held @ slopes,
        curvature.step_curvature(at, structure, 0.0),
        root @ slopes,
        structure.sums(np.outer(np.diag(at.covariance), np.diag(at.covariance))) > 0,
    )


def of_rows(maximum: Maximum, linear: Linear) -> Derivatives:
    """The infinitesimal jackknife, but exact in a group's own effects and its leverage.

    Leaving a group out is like subtracting from its responses their residual d, in which its
    own effects count as noise. That moves the shared vector by d' V^-1 X, and the gradient by
    2 d' P v, for the working variates v (Gilmour, Thompson and Cullis 1995).
    """
    at = maximum.at
    design = at.design
    rows = maximum.summed(lambda working: (working,))[0]
    response = rows.endog if rows.offset is None else rows.endog - rows.offset
    effects, table = design.weighted(rows, np.column_stack([rows.exog.T, response]))
    residual = table @ np.append(-at.shared, 1.0) - effects @ at.modes
    is_own = np.repeat([t.is_main or t.is_nested for t in design.terms], np.diff(design.firsts))
    deleted = residual + effects @ (at.times_root(at.spherical)[:, 0] * is_own)
    scores = effects.T @ residual
    moves, shares = _by_parameter(maximum, rows, scores)

    root = design.basis @ at.inverse
    columns = table[:, :-1] @ root
    table = np.hstack([columns, effects @ moves])
    table -= effects @ at.times_root(at.factor.solve(at.times_root(effects.T @ table, True)))
    slopes = columns.T @ table[:, root.shape[1] :]
    sums = rows.sum(np.vstack([table.T, residual]) * deleted).T[np.argsort(rows.groups)]
    held, along, squares = np.split(sums, [root.shape[1], -1], axis=1)
    gradients = shares - 2 * (along - held @ slopes) / at.scale
    if at.objective.estimates_scale:
        excess = squares / at.scale - linear.groups.fits.nobs[:, None]
        gradients += excess * (scores @ moves) / (at.df * at.scale)

    leverage = with_variances_held(linear.at)[0] - Sandwich.of(linear.at).scores
    structure = maximum.model.structure(at.products)
    return Derivatives(
        (held - held.mean(axis=0)) @ root.T + leverage @ linear.shared_root.T,
        gradients - gradients.mean(axis=0),
        at.curvature(structure),
        root @ slopes,
        structure.sums(np.outer(np.diag(at.covariance), np.diag(at.covariance))) > 0,
    )


def _by_parameter(maximum: Maximum, rows: GroupedRows, scores: Floats) -> tuple[Floats, Floats]:
    """E s (Q, n) for each parameter's change E; and tr(E I) + s'E s (M, n) of own levels."""
    at = maximum.at
    design = at.design
    first, second = maximum.model.structure(at.products).entries
    moves = np.zeros((len(scores), len(first)))
    shares = np.zeros((len(design.dispersion), len(first)))
    for k, (term, span) in enumerate(zip(design.terms, design.spans, strict=True)):
        score = design.split(scores[:, None])[k][:, :, 0]
        parents = np.zeros(term.n_levels, dtype=int)
        parents[design.parts(rows)[k].codes] = rows.repeat(rows.groups)
        for n in np.flatnonzero((span.start <= first) & (first < span.stop)):
            entry = [first[n] - span.start, second[n] - span.start]
            design.split(moves)[k][:, entry, n] = score[:, entry[::-1]]
            if term.is_main or term.is_nested:
                each = at.information[k][:, *entry] + score[:, entry].prod(axis=1) / at.scale
                shares[:, n] = np.bincount(parents, each * len(set(entry)), len(shares))
    return moves, shares


def through_centre(linear: Linear) -> Floats:
    """What it adds (M, d) that levels are taken at the columns' means, which a group moves by m.

    A group's deviations u pivot there, so the shared vector moves by the sum of (a u' + s G') m,
    where a and s are its level's weight in that vector and score, and G is how u falls with that
    vector. A full covariance takes up the random effects' part of u.
    """
    fits = linear.groups.fits
    if fits.intercept is None or not linear.effects.varying[fits.intercept]:
        return np.zeros(linear.pattern.outlying.shape)
    at = linear.at
    varying = linear.effects.varying
    level = varying[: fits.intercept].sum()
    means = column_means(linear.groups.equations.columns, fits.intercept) * ~is_level(fits)
    moves = means * (fits.weight_sums / (fits.weight_sums.sum() - fits.weight_sums))[:, None]
    deviations = posterior.deviations(at)[:, varying]
    loading = posterior.gains(linear.pattern, varying, at.covariance)[1]
    taken = np.eye(fits.n_terms)[varying] - loading
    taken = (taken @ at.shared_root[: fits.n_terms]).swapaxes(1, 2)
    if linear.model.correlation_penalty is not None:
        deviations -= posterior.mode_scores(at) @ at.covariance
        taken -= at.overlap @ at.covariance
    slopes = at.overlap[:, :, level, None] * deviations[:, None]
    slopes += at.scores[:, level, :1, None] * taken
    return apply(slopes.sum(axis=0) - slopes, moves[:, varying]) @ linear.shared_root.T


def through_means(linear: Linear) -> Floats:
    """What it adds (M, d) that `adaptive`'s means are residuals from the group-level terms.

    That regression over the groups loses a row too: (X'X)^-1 x e / (1 - h), as in least squares.
    """
    groups = linear.groups
    if groups.moderators is None or groups.fits.intercept is None:
        return np.zeros(linear.pattern.outlying.shape)
    means = column_means(groups.fits.root @ groups.coordinates.basis, groups.fits.intercept)
    residual = groups.features[:, 0]
    is_regressor = np.abs(residual @ means) < 1e-8 * np.linalg.norm(residual) * column_norms(means)
    gains = np.linalg.pinv(means * is_regressor).T
    left = 1 + 1e-10 - np.sum(gains * means, axis=1)
    return (gains * (residual / left)[:, None]) @ linear.effects.basis.T
