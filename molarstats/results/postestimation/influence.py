"""How far the shared vector moves when one group is left out."""

import numpy as np
import pandas as pd

from molarstats.arrays import TINY, Bools, Floats, Ints
from molarstats.deferred import convergence
from molarstats.errors import count, name_some, warn
from molarstats.estimation.pipeline import Estimation
from molarstats.fusion.adaptive.propagation import Posterior, Sites
from molarstats.fusion.base import Fusion
from molarstats.hierarchy import equations
from molarstats.hierarchy.coordinates import Coordinates
from molarstats.linalg.roots import row_squares
from molarstats.progress import track
from molarstats.results.postestimation import jackknife, refits
from molarstats.results.postestimation.simulation import linear_model

_MOST_REFITS = 100
# Up to so many groups: how many refits in a row must confirm their Newton steps, and to how many
# standard errors. The more groups, the less each moves the fit and the better its step.
_CONFIRMATIONS = {50: (3, 0.01), 500: (3, 0.02), np.inf: (1, 0.02)}


@np.errstate(all="ignore")
def influence(estimation: Estimation) -> pd.DataFrame:
    """A Newton step for every group, and refits for those that move the fit most."""
    linear = linear_model(estimation, "get_influence")
    terms = estimation.schema.terms
    at = linear.at
    if (sites := estimation.fusion.sites) is not None:  # normals in place of `adaptive`'s mixture
        reduced = equations.Pattern.of(linear.groups.equations).reduced(at.reduced.varying)
        sites = sites[:, reduced.varying]
        at = Posterior.given(reduced, at.covariance, Sites(sites[..., 0], sites[..., 1])).at
    root = linear.effects.basis @ at.shared_root[: len(terms)]
    held, inverse = jackknife.with_variances_held(at)
    is_lost = np.einsum("gji,ij->gi", inverse @ root.T, root) >= 1e5 * row_squares(root)
    if is_lost.any():
        warn(
            f"The influence on {name_some(terms[is_lost.any(axis=0)])} is NaN where the "
            "other groups cannot estimate it. Merge rare levels, or use the default threshold."
        )

    centre = jackknife.through_centre(linear)
    if estimation.fusion.joint is None:
        derivatives = jackknife.of_groups(linear, at, held)
        resumed = refits.resumed_glm(estimation, linear)
        if resumed is not None and not refits.has_rows(estimation):
            warn(
                "This GLM holds no likelihood of its rows (it was loaded, extended, or fitted from "
                "a survey, imputations, summaries or partitions), so influence is for the working "
                "model as chosen. Refit without any group that matters."
            )
    else:
        maximum, resumed = refits.joint_maximum(estimation, linear)
        derivatives = jackknife.of_rows(maximum, linear)
        centre *= not estimation.method.trusts_model  # bars have no centre
    change = derivatives.change + centre + jackknife.through_means(linear)

    # Changes are judged in standard errors of centred terms, so that no column's origin matters.
    reported = estimation.uncertainty.shared_root
    centred = Coordinates(linear.effects.basis, linear.effects.varying).inverse
    units = centred.T / np.sqrt(row_squares(centred @ reported)).clip(TINY)
    displacements = derivatives.displacements(units)
    if not estimation.method.trusts_model:  # a group of unusual noise moves all groups' weights
        ratios = np.log(estimation.fits.dispersion / linear.effects.dispersions.prior[0])
        displacements += [np.nan_to_num(ratios**2 * estimation.fits.df_resid, posinf=0.0) ** 2]
    order = np.argsort(-sum(each / each.sum().clip(TINY) for each in displacements))
    if resumed is None:  # the method itself would drop a term that is lost
        order = order[~is_lost[order].any(axis=1)]
    change = _refined(estimation, resumed, change, centre, order, units)

    errors = np.sqrt(row_squares(reported)).clip(TINY)
    change = np.where(is_lost, 0.0, change / errors)
    distance = row_squares(change @ np.linalg.pinv(reported / errors[:, None]).T) / len(terms)
    table = pd.DataFrame(change, estimation.schema.labels.copy(), "dfb_" + terms)
    return table.mask(is_lost).assign(cooks_d=distance)[["cooks_d", *table]]


def _refined(
    estimation: Estimation,
    resumed: refits.Resumed | None,
    steps: Floats,
    centre: Floats,
    order: Ints,
    units: Floats,
) -> Floats:
    """Replace the `steps` (M, d) by refits, in this `order`, until the refits confirm them.

    A step knows no bounds and no choice of model, and is rough with few groups. A `resumed` fit
    keeps the columns' means, so it lacks what the move of that `centre` adds.
    """
    groups = np.arange(len(steps))
    whole = estimation.fusion.shared if resumed is None else resumed(groups >= 0)[0]
    needed, tolerance = next(rule for most, rule in _CONFIRMATIONS.items() if len(groups) <= most)
    change = steps.copy()
    gaps = []
    deciding = []
    unconverged = []
    for group in track(order[:_MOST_REFITS], "Refitting", estimation.options.settings.progress):
        kept = groups != group
        if resumed is not None:
            shared, converged = resumed(kept)
            change[group] = whole - shared + centre[group]
        else:
            fusion = refits.refitted(estimation, kept)
            converged = fusion.converged
            change[group] = whole - fusion.shared
        if not converged:
            unconverged.append(group)
        gap = np.abs((change[group] - steps[group]) @ units).max()
        if resumed is None and gap > tolerance and _differ(estimation.fusion, fusion, kept):
            deciding.append(group)
        else:
            gaps.append(gap)
        if deciding and len(order) <= _MOST_REFITS:  # near a choice, any group may tip it
            continue
        if len(gaps) >= needed and max(gaps[-needed:]) < tolerance:
            break
    if unconverged:
        warn(
            f"The fit without {name_some(estimation.schema.labels[unconverged], 3)} did not "
            "converge, so that influence is approximate. Raise maxiter, or let fewer terms vary.",
            convergence.ConvergenceWarning,
        )
    n_left = len(order) - len(gaps) - len(deciding)
    if n_left and deciding:
        warn(
            f"Without {name_some(estimation.schema.labels[deciding], 3)}, the method chooses "
            f"another model. That may also hold for some of the {count(n_left, 'group')} that were "
            "not refitted, whose influence is for the model as chosen. Refit without any that "
            "matters, or fix the model with variation=."
        )
    elif n_left and max(gaps[-needed:]) >= tolerance:
        warn(
            f"The influence of the {count(n_left, 'group')} that were not refitted may be off by "
            f"{max(gaps[-needed:]):.2f} standard errors. Refit without any that matters."
        )
    return change


def _differ(whole: Fusion, part: Fusion, kept: Bools) -> bool:
    """In the covariance's shape, in whether levels follow the means, or in the outlying cells."""
    shapes = {(e.variation, e.level_slopes is None) for e in (whole.normal, part.normal) if e}
    return len(shapes) > 1 or not np.array_equal(whole.deviates[kept], part.deviates)
