"""Design-based covariances from refitting under every replicate weight.

All work is in coordinates where a group's full-sample information is the identity. A replicate's
is then close to it, so its normal equations lose no accuracy however collinear the columns are.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from molarstats.arrays import Bools, Floats, Ints
from molarstats.groupfit import families
from molarstats.groupfit.fits import GroupFits
from molarstats.linalg.roots import apply, row_squares
from molarstats.survey.parts import Part, Sample, added
from molarstats.survey.plan import variance_scale
from molarstats.survey.replicates import batches, blocks

_LEAST_INFORMATION = 1e-10  # a replicate with this share of its mean in some direction has none
# Squared last steps, in standard errors. Newton's error after one is about its square.
_NEWTON_STEP, _SCORING_STEP = 1e-9, 1e-17


@dataclass(frozen=True)
class Replicated:
    """The covariance (M, d, d) of each group's target, and the replicates (M, R) that gave it."""

    covariance: Floats
    usable: Bools


def replicated_least_squares(
    sample: Sample, which: int, fits: Sequence[GroupFits]
) -> list[Replicated]:
    """Refit imputation `which`; or, given several `fits`, all of them with one factorisation."""
    first, n_replicates = fits[0], _n_replicates(sample)
    shape = len(fits), first.n_groups, first.n_terms, first.n_terms
    covariance, usable = np.empty(shape), np.empty((first.n_groups, n_replicates), dtype=bool)
    params = np.stack([fit.solution for fit in fits], axis=1)
    width = first.n_terms * (first.n_terms + len(fits))
    for groups in batches(first.n_groups, n_replicates * width):
        task = partial(
            _linear_sums,
            which=which, groups=groups, params=params[groups], inverse=first.inverse[groups],
        )  # fmt: skip
        information, scores = sample.total(task, added)
        inverse, usable[groups] = _inverted(information, first.rank[groups, None])
        shifts = inverse @ scores.reshape(*inverse.shape[:3], len(fits))
        for n, fit in enumerate(fits):
            # Singular groups' roots may differ by a rotation, though their columns are the same.
            turn = fit.root[groups] @ first.inverse[groups]
            own = shifts[..., n] @ turn.swapaxes(1, 2) if n else shifts[..., n]
            covariance[n, groups] = _spread(sample, own, usable[groups])
    return [Replicated(each, usable) for each in covariance]


def replicated_scoring(
    sample: Sample, which: int, fits: GroupFits, params: Floats, unit: Floats, maxiter: int
) -> Replicated:
    """Refit a GLM from the full-sample `params` (M, d), whose dispersion is about `unit` (M,)."""
    family, n_replicates = sample.layout.schema.family, _n_replicates(sample)
    assert family is not None
    tolerance = unit * (_NEWTON_STEP if families.is_canonical(family) else _SCORING_STEP)
    covariance = np.empty(fits.root.shape)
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
            information, scores, deviance = sample.total(task, added)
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
        covariance[groups] = _spread(sample, shifts, usable[groups])
    return Replicated(covariance, usable)


def _n_replicates(sample: Sample) -> int:
    assert sample.layout.survey is not None
    return sample.layout.survey.n_replicates


def _spread(sample: Sample, shifts: Floats, usable: Bools) -> Floats:
    """The covariance (G, d, d) from the replicates' `shifts` (G, R, d) off the full sample."""
    survey, rscales = sample.layout.survey, sample.layout.rscales
    assert survey is not None and rscales is not None
    counted = (usable & (rscales > 0))[:, :, None]
    shifts = np.where(counted, shifts, 0.0)
    if not survey.mse:
        shifts -= shifts.sum(axis=1, keepdims=True) / np.maximum(counted.sum(1, keepdims=True), 1)
    weighted = shifts * counted * np.sqrt(variance_scale(survey) * rscales)[:, None]
    return weighted.swapaxes(1, 2) @ weighted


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
    assert part.layout.survey is not None
    rows, (_, n_responses, n_terms) = part.rows(which), params.shape
    assert rows.weights is not None
    responses = part.responses if n_responses > 1 else rows.endog[None]
    shape, n_pairs = (len(groups), part.layout.survey.n_replicates), n_terms * (n_terms + 1) // 2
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
