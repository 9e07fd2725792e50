"""How far the shared vector moves when one group is left out."""

from dataclasses import replace

import numpy as np
import pandas as pd

from molarstats.arrays import TINY, Floats
from molarstats.errors import name_some, warn
from molarstats.estimation.pipeline import Estimation
from molarstats.fusion.adaptive.propagation import Posterior, Sites
from molarstats.fusion.molar.candidates import CORRELATION_PENALTY
from molarstats.hierarchy import coordinates, curvature, equations, marginal, optimizer
from molarstats.hierarchy.model import Fit
from molarstats.inference.linear import Linear
from molarstats.inference.sandwich import Sandwich
from molarstats.linalg.roots import apply, row_squares
from molarstats.results.postestimation.simulation import linear_model

_MOST_REFITS = 40
_CONFIRMED = 0.01  # in standard errors: a refit this near to its Newton step confirms it


@np.errstate(all="ignore")
def influence(estimation: Estimation) -> pd.DataFrame:
    """The change with the variances held, plus what the change in the variances adds."""
    linear = linear_model(estimation, "get_influence")
    terms = estimation.schema.terms
    at = linear.at
    if (sites := estimation.fusion.sites) is not None:  # normals in place of `adaptive`'s mixture
        reduced = equations.Pattern.of(linear.groups.equations).reduced(at.reduced.varying)
        sites = sites[:, reduced.varying]
        at = Posterior.given(reduced, at.covariance, Sites(sites[..., 0], sites[..., 1])).at
    root = linear.effects.basis @ at.shared_root[: len(terms)]
    held, inverse = _with_variances_held(at)
    added = _through_variances(linear, not estimation.method.trusts_model)
    reported = estimation.uncertainty.shared_root
    errors = np.sqrt(row_squares(reported)).clip(TINY)
    change = (held @ root.T + added @ linear.shared_root.T) / errors
    distance = row_squares(change @ np.linalg.pinv(reported / errors[:, None]).T) / len(terms)
    is_lost = np.einsum("gji,ij->gi", inverse @ root.T, root) >= 1e5 * row_squares(root)
    if is_lost.any():
        warn(
            f"The influence on {name_some(terms[is_lost.any(axis=0)])} is NaN where the "
            "other groups cannot estimate it. Merge rare levels, or use the default threshold."
        )
    table = pd.DataFrame(change, estimation.schema.labels.copy(), "dfb_" + terms)
    return table.mask(is_lost).assign(cooks_d=distance)[["cooks_d", *table]]


def _with_variances_held(at: marginal.Marginal) -> tuple[Floats, Floats]:
    """(I - A)^-1 g (M, r) and that inverse, for a group's score g and share A of information."""
    sandwich = Sandwich.of(at)
    inverse = np.linalg.inv((1 + 1e-10) * np.eye(len(at.solution)) - sandwich.leverage)
    return apply(inverse, sandwich.scores), inverse


def _through_variances(linear: Linear, is_chosen: bool) -> Floats:
    """The Newton step B H^-1 s (M, r). A model that the data chose stays the chosen one.

    s is what a group adds to the deviance's gradient in the variances, H is the curvature in them,
    and B is how the shared vector falls with them. The step knows no bounds, and is rough with few
    groups. So the model is fitted afresh to the other groups' equations, from the largest step
    down, until three fits in a row confirm their steps.
    """
    at = linear.at
    model = linear.model
    if is_chosen and linear.effects.variation == "level":
        model = replace(model, random=coordinates.is_level(linear.groups.fits))
    elif is_chosen and model.correlation_penalty is not None:
        model = replace(model, correlation_penalty=CORRELATION_PENALTY * model.random.sum())
    held = _with_variances_held(at)[0]
    nobs = linear.groups.fits.nobs
    floors = linear.groups.quadratic.floor / linear.groups.noise.dispersion
    structure = model.structure(at.reduced)
    scores = at.scores[:, :, 0]
    deleted = scores + apply(at.overlap.swapaxes(1, 2), held)
    shares = at.information - deleted[:, :, None] * deleted[:, None, :]
    if at.objective.estimates_scale:
        excess = floors + row_squares(Sandwich.of(at).residual[:, :, 0]) - nobs
        shares += np.multiply.outer(excess / at.df, scores.T @ scores)
    moves = np.tensordot(at.overlap, scores, (0, 0))
    slopes = np.array([structure.sums(move + move.T) / 2 for move in moves])
    gradients = np.array([structure.sums(share) for share in shares]) + 2 * held @ slopes
    hessian = curvature.step_curvature(at, structure, 0.0)
    sizes = row_squares(gradients @ np.linalg.solve(hessian, slopes.T))  # if none were held at zero
    free = structure.sums(np.outer(np.diag(at.covariance), np.diag(at.covariance))) > 0
    added = gradients[:, free] @ np.linalg.solve(hessian[np.ix_(free, free)], slopes[:, free].T)

    whole = linear.groups.equations
    control = optimizer.OptimizerSettings(tolerance=1e-3)
    start = Fit.of(linear.groups, model, control, linear.effects.covariance, linear.pattern)
    errors = []
    for group in np.argsort(-sizes)[:_MOST_REFITS]:
        kept = np.arange(len(nobs)) != group
        rest = replace(whole, table=whole.table[kept], floor=floors @ kept, nobs=nobs @ kept)
        pattern = equations.Pattern.of(rest, linear.pattern.outlying[kept])
        fit = Fit.of(linear.groups, model, control, start.covariance, pattern)
        found = np.linalg.pinv(at.shared_root) @ (start.at.step - fit.at.step) - held[group]
        errors.append(np.linalg.norm(found - added[group]))
        added[group] = found
        if len(errors) >= 3 and max(errors[-3:]) < _CONFIRMED:
            break
    return added
