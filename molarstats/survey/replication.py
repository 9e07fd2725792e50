"""Design-based covariances from refitting under every replicate weight.

All work is in coordinates where a group's full-sample information is the identity. A replicate's
is then close to it, so its normal equations lose no accuracy however collinear the columns are.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from molarstats.arrays import Bools, Floats, Ints
from molarstats.groupfit import families
from molarstats.groupfit.fits import GroupFits
from molarstats.groupfit.moderation import moderated
from molarstats.linalg.roots import apply, row_squares
from molarstats.survey.covariance import DesignCovariance
from molarstats.survey.parts import Part, Sample
from molarstats.survey.plan import variance_scale
from molarstats.survey.replicates import batches, blocks

_LEAST_INFORMATION = 1e-10  # a replicate with this share of its mean in some direction has none
# Squared last steps, in standard errors. Newton's error after one is about its square.
_NEWTON_STEP, _SCORING_STEP = 1e-9, 1e-17


def replicated_least_squares(
    sample: Sample, which: int, fits: Sequence[GroupFits], df: Floats
) -> list[DesignCovariance]:
    """Refit imputation `which`; or, given several `fits`, all of them with one factorisation."""
    first = fits[0]
    n_replicates = sample.layout.n_replicates
    moves = np.empty((len(fits), first.n_groups, n_replicates, first.n_terms))
    usable = np.empty((first.n_groups, n_replicates), dtype=bool)
    params = np.stack([fit.solution for fit in fits], axis=1)
    width = first.n_terms * (first.n_terms + len(fits))
    for groups in batches(first.n_groups, n_replicates * width):
        task = partial(
            _linear_sums,
            which=which, groups=groups, params=params[groups], inverse=first.inverse[groups],
        )  # fmt: skip
        information, scores = sample.total(task)
        inverse, usable[groups] = _inverted(information, first.rank[groups, None])
        shifts = inverse @ scores.reshape(*inverse.shape[:3], len(fits))
        for n, fit in enumerate(fits):
            # Singular groups' roots may differ by a rotation, though their columns are the same.
            turn = fit.root[groups] @ first.inverse[groups]
            moves[n, groups] = shifts[..., n] @ turn.swapaxes(1, 2) if n else shifts[..., n]
    return [_replicated(sample, *pair, usable, df) for pair in zip(fits, moves, strict=True)]


def replicated_scoring(
    sample: Sample, which: int, fits: GroupFits, params: Floats, df: Floats, maxiter: int
) -> DesignCovariance:
    """Refit a GLM from the full-sample `params` (M, d)."""
    family, n_replicates = sample.layout.schema.family, sample.layout.n_replicates
    assert family is not None
    last_step = _NEWTON_STEP if families.is_canonical(family) else _SCORING_STEP
    tolerance = last_step * moderated(fits).dispersion
    moves = np.empty((fits.n_groups, n_replicates, fits.n_terms))
    usable = np.zeros((fits.n_groups, n_replicates), dtype=bool)
    for groups in batches(fits.n_groups, n_replicates * fits.n_terms**2):
        shifts = np.zeros((len(groups), n_replicates, fits.n_terms))
        step, least = shifts.copy(), np.full(shifts.shape[:2], np.inf)
        active = np.broadcast_to(fits.converged[groups, None], least.shape).copy()
        for _ in range(maxiter):
            task = partial(
                _scoring_sums, which=which, groups=groups, params=params[groups],
                inverse=fits.inverse[groups], shifts=shifts + step, active=active,
            )  # fmt: skip
            information, scores, deviance = sample.total(task)
            accepted = active & (deviance <= least + 1e-8 * np.abs(least))
            shifts[accepted] += step[accepted]
            least[accepted] = deviance[accepted]
            step /= 2
            rank = np.broadcast_to(fits.rank[groups, None], least.shape)[accepted]
            inverse, regular = _inverted(information[accepted], rank)
            step[accepted] = apply(inverse, scores[accepted])
            active[accepted] = regular
            done = accepted & active & (row_squares(step) <= tolerance[groups, None])
            shifts[done] += step[done]
            usable[groups] |= done
            active &= ~done
            if not active.any():
                break
        moves[groups] = shifts
    return _replicated(sample, fits, moves, usable, df)


def _replicated(
    sample: Sample, fits: GroupFits, shifts: Floats, usable: Bools, df: Floats
) -> DesignCovariance:
    """scale sum(rscales z z'), for the replicates' `shifts` z (M, R, d) off the full sample.

    The correction makes up for replicates that were left out, and for residuals being smaller than
    errors. Replicates that drop rows allow for those rows' leverage already; Fay's do not.
    """
    survey, rscales = sample.layout.survey, sample.layout.rscales
    assert survey is not None and rscales is not None
    counted = (usable & (rscales > 0))[:, :, None]
    shifts = np.where(counted, shifts, 0.0)
    if not survey.mse:
        shifts -= shifts.sum(axis=1, keepdims=True) / np.maximum(counted.sum(1, keepdims=True), 1)
    shifts *= counted
    factors = variance_scale(survey) * rscales
    covariance = (shifts.swapaxes(1, 2) * factors) @ shifts
    correction = 1 / np.maximum(usable @ rscales / rscales.sum(), 1 / len(rscales))
    if survey.rho:
        correction *= np.maximum(fits.nobs - 1, 1) / np.maximum(fits.df_resid, 1)
    correction = correction[:, None, None]
    joint = np.hstack(list(shifts * np.sqrt(correction)))
    df = np.minimum(df, usable.sum(axis=1))
    return DesignCovariance(covariance, covariance * correction, df, joint, factors, usable)


def _inverted(packed: Floats, rank: Ints) -> tuple[Floats, Bools]:
    """Invert matrices given by upper triangles, within their `rank`, and say which are regular."""
    size = int(np.sqrt(2 * packed.shape[-1]))
    upper, index = np.triu_indices(size), np.arange(size)
    place = np.empty((size, size), dtype=int)
    place[upper] = place[upper[::-1]] = np.arange(packed.shape[-1])
    matrices, inside = packed[..., place], index < rank[..., None]
    mean = np.abs(matrices[..., index, index]).sum(axis=-1) / np.maximum(rank, 1)
    unit = np.where(mean > 0, mean, 1.0)[..., None]
    # A ridge at the level of rounding keeps a singular replicate from stopping the whole batch.
    matrices[..., index, index] += unit * np.where(inside, 1e-13, 1.0)
    inverse = np.linalg.inv(matrices)
    inflation = (np.abs(inverse[..., index, index]) * unit).max(axis=-1)
    return inverse, inflation < 1 / _LEAST_INFORMATION


def _pairs(basis: Floats) -> Floats:
    """The products (d (d + 1) / 2, n) of every pair of rows of `basis` (d, n)."""
    size, start = len(basis), 0
    pairs = np.empty((size * (size + 1) // 2, basis.shape[1]))
    for k in range(size):
        np.multiply(basis[k], basis[k:], out=pairs[start : (start := start + size - k)])
    return pairs


def _linear_sums(
    part: Part, which: int, groups: Ints, params: Floats, inverse: Floats
) -> tuple[Floats, ...]:
    """Each replicate's information and scores, at the responses' `params` (G, K, d)."""
    rows, (_, n_responses, n_terms) = part.rows(which), params.shape
    assert rows.weights is not None
    responses = part.responses if n_responses > 1 else rows.endog[None]
    shape, n_pairs = (len(groups), part.layout.n_replicates), n_terms * (n_terms + 1) // 2
    information, scores = np.zeros((*shape, n_pairs)), np.zeros((*shape, n_terms * n_responses))
    for place, span in blocks(rows, groups, shape[1] + n_pairs + scores.shape[2]):
        weights = part.replicate_weights(span)
        weights *= rows.weights[span] / part.sampling_weights[span]
        basis = inverse[place].T @ rows.exog[:, span]
        residuals = responses[:, span] - params[place] @ rows.exog[:, span]
        if rows.offset is not None:
            residuals -= rows.offset[span]
        information[place] += weights @ _pairs(basis).T
        scores[place] += weights @ (basis[:, None] * residuals).reshape(scores.shape[2], -1).T
    return information, scores


def _scoring_sums(
    part: Part,
    which: int,
    groups: Ints,
    params: Floats,
    inverse: Floats,
    shifts: Floats,
    active: Bools,
) -> tuple[Floats, ...]:
    """The `active` (G, R) replicates' information, score and deviance at their own `shifts`."""
    rows, n_terms = part.rows(which), params.shape[1]
    assert rows.weights is not None
    information = np.zeros((*active.shape, n_terms * (n_terms + 1) // 2))
    scores, deviance = np.zeros(shifts.shape), np.zeros(active.shape)
    for place, span in blocks(rows, groups, 8 * active.shape[1] + information.shape[2]):
        if not (wanted := active[place]).any():
            continue
        weights = part.replicate_weights(span)[wanted]
        weights *= rows.weights[span] / part.sampling_weights[span]
        basis = inverse[place].T @ rows.exog[:, span]
        predictor = params[place] @ rows.exog[:, span] + shifts[place, wanted] @ basis
        if rows.offset is not None:
            predictor += rows.offset[span]
        endog = np.tile(rows.endog[span], len(weights))
        terms = families.row_terms(part.layout.schema.family, endog, predictor.ravel())
        root_weight, pearson, row_deviance = (
            np.where(weights != 0, values.reshape(weights.shape), 0.0)
            for values in (terms.root_weight, terms.pearson, terms.deviance)
        )
        with np.errstate(all="ignore"):  # an impossible step shows as a deviance of NaN
            deviance[place, wanted] += np.einsum("ri,ri->r", weights, row_deviance)
            weights *= root_weight
            information[place, wanted] += (weights * root_weight) @ _pairs(basis).T
            scores[place, wanted] += (weights * pearson) @ basis.T
    return information, scores, deviance
