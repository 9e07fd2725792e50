"""Add groups to a finished fit, holding the shared estimate and the old groups as they are."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Bools, Floats, Ints
from molarstats.design.labels import match_labels, sort_order
from molarstats.design.schema import GroupedDesign, Schema
from molarstats.errors import MolarError, name_some, quote
from molarstats.estimation.arguments import per_group
from molarstats.estimation.options import Options
from molarstats.estimation.own import jackknifed, own_fits
from molarstats.estimation.pipeline import Estimation, checked_fusion, warn_about_fits
from molarstats.fusion.base import Covariance, Fusion
from molarstats.fusion.molar.evidence import standard_cutoffs
from molarstats.groupfit.fits import GroupFits, Quadratic, Relinearize
from molarstats.groupfit.fitting import relinearizer
from molarstats.groupfit.serial import Series, WhitenedSource
from molarstats.groupfit.source import MemorySource

_NEW_CUTOFFS = (2.5, 4.0)  # in standard errors


def add_groups(old: Estimation, design: GroupedDesign, scale: Any) -> Estimation:
    """Fit the groups in `design` by the old method, with its shared estimate and tuning."""
    labels = design.schema.labels
    options = options_for_new(old, labels, scale)
    is_short = old.fits.root.shape[1] < old.fits.n_terms
    source = MemorySource(design.rows, len(labels), old.schema.family, allows_short=is_short)
    if (rho := old.fusion.rho) is not None:
        source = WhitenedSource.of(source, Series.of(design.rows), rho.estimate, source.totals())
    fits = jackknifed(own_fits(source, old.schema, options), source, options)
    return with_new_fits(old, design.schema, options, fits, relinearizer(source))


def options_for_new(old: Estimation, labels: pd.Index, scale: Any) -> Options:
    """Check that the groups are new, and give the old options their known `scale`, if any."""
    if (repeated := match_labels(labels, old.schema.labels) >= 0).any():
        raise MolarError(
            f"The result already has {name_some(labels[repeated])}. add_group takes new groups "
            "only; to add rows to a group, refit."
        )
    known = old.options.scale
    if not isinstance(known, np.ndarray):
        if scale is not None:
            raise MolarError("scale is for results that were fitted with known noise. Remove it.")
        return old.options
    if scale is None and np.ptp(known) > 0:
        raise MolarError("Each group had its own known scale, so pass scale= for the new one.")
    scale = per_group("scale", known[0] if scale is None else scale, labels, "()")
    return replace(old.options, scale=scale)


def with_new_fits(
    old: Estimation,
    new: Schema,
    options: Options,
    fits: GroupFits,
    relinearize_new: Relinearize | None,
) -> Estimation:
    """Fuse the own `fits` of the `new` groups, which were made with these `options`."""
    labels = new.labels
    warn_about_fits(new, options, fits)
    all_labels, order = merged_labels(old.schema.labels, labels)
    is_new = order >= old.fits.n_groups
    all_fits = old.jackknifed.joined(fits, order)
    options = _extended(old.options, options.scale, len(labels), order)
    held = _with_newcomers(old.fusion, fits, order)
    tuning = replace(
        options.settings,
        held=held,
        threshold=_threshold(old, all_fits, is_new, order),
        penalty=old.fusion.penalty,
    )
    last = old.fusion.quadratic or old.fits.quadratic

    def relinearize(params: Floats | None, error_root: Floats | None = None) -> Quadratic:
        assert relinearize_new is not None
        at = None if params is None else params[np.argsort(order)][old.fits.n_groups :]
        return last.joined(relinearize_new(at), order)

    fusion = checked_fusion(options.method, all_fits, tuning, relinearize_new and relinearize)
    groupings = new.groupings or old.schema.groupings
    note = f"Added after the shared estimate was made: {name_some(labels)}."
    schema = replace(
        old.schema,
        labels=all_labels,
        groupings=tuple(replace(g, labels=all_labels) if g.is_main else g for g in groupings),
        is_extended=True,
        dropped_rows=dict(Counter(old.schema.dropped_rows) + Counter(new.dropped_rows)),
        lost_groups=old.schema.lost_groups + new.lost_groups,
        notes=(*old.schema.notes, note),
        concerned=old.schema.concerned | {note: tuple(map(quote, labels))},
    )
    return Estimation(schema, options, all_fits, _keep_old(held, fusion, is_new, order))


def _with_newcomers(fusion: Fusion, fits: GroupFits, order: Ints) -> Fusion:
    """Give the new groups their noise levels, under the prior that the old ones set."""
    if fusion.normal is None:
        return fusion
    dispersions = fusion.normal.dispersions.joined(fits, order)
    return replace(fusion, normal=replace(fusion.normal, dispersions=dispersions))


def merged_labels(old: pd.Index, new: pd.Index) -> tuple[pd.Index, Ints]:
    """Keep sorted labels sorted; after a categorical's own order, new ones go last."""
    labels = old.append(new).set_names(old.names)
    was_sorted = (sort_order(old) == np.arange(len(old))).all()
    order = sort_order(labels) if was_sorted else np.arange(len(labels))
    return labels[order], order


def _extended(options: Options, scale: Any, n_new: int, order: Ints) -> Options:
    """Give per-group options an entry for the new groups; their vote is the smallest given."""
    weights = options.settings.weights
    threshold = _for_all(options.settings.threshold, n_new, order)
    if not isinstance(weights, str):
        weights = np.append(weights, np.full(n_new, weights[weights > 0].min()))[order]
    if isinstance(options.scale, np.ndarray):
        scale = np.append(options.scale, scale)[order]
    settings = replace(options.settings, weights=weights, threshold=threshold)
    return replace(options, settings=settings, scale=scale)


def _threshold(
    old: Estimation, fits: GroupFits, is_new: Bools, order: Ints
) -> float | Floats | None:
    """Keep the old threshold, unless it was chosen and is too extreme to judge a newcomer by."""
    threshold = _for_all(old.fusion.threshold, int(is_new.sum()), order)
    if old.options.settings.threshold is not None or not old.method.chooses_model:
        return threshold
    assert threshold is not None
    # That no old group deviated, or that all did, decides nothing for a new one.
    limits = np.multiply.outer(_NEW_CUTOFFS, 1 / standard_cutoffs(fits))
    each = np.where(is_new, np.clip(threshold, *limits), threshold)
    return threshold if (each == threshold).all() else each


def _for_all(threshold: float | Floats | None, n_new: int, order: Ints) -> float | Floats | None:
    if isinstance(threshold, np.ndarray):
        return np.append(threshold, np.full(n_new, np.median(threshold)))[order]
    return threshold


def _keep_old(old: Fusion, new: Fusion, is_new: Bools, order: Ints) -> Fusion:
    def merged(before: Any, after: Any) -> Any:
        if before is None:
            return None
        both = np.array(after)
        both[~is_new] = before[order[~is_new]]
        return both

    covariance, added = old.covariance, new.covariance
    if covariance is not None and added is None:
        covariance = Covariance.common(covariance.shared, len(order), covariance.basis)
    elif covariance is not None and added is not None:
        added = added.dense() if covariance.varying is None else added
        added = added.on_user_scale() if covariance.basis is None else added
        loading, own = merged(covariance.loading, added.loading), merged(covariance.own, added.own)
        covariance = replace(covariance, loading=loading, own=own)
    return replace(
        old,
        params=merged(old.params, new.params),
        deviates=merged(old.deviates, new.deviates),
        probability=merged(old.probability, new.probability),
        sites=merged(old.sites, new.sites),
        converged=old.converged and new.converged,
        threshold=new.threshold,
        quadratic=new.quadratic,
        covariance=covariance,
    )
