"""From a survey's or imputed data's Sample to an Estimation."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from molarstats.arrays import Floats, Ints
from molarstats.design.grouped import warn_of_lost_groups
from molarstats.errors import MolarError
from molarstats.estimation.aliasing import estimable_schema
from molarstats.estimation.constant import with_constant
from molarstats.estimation.methods import METHODS
from molarstats.estimation.options import Options
from molarstats.estimation.own import own_fits
from molarstats.estimation.pipeline import Estimation, fuse, with_common_separation
from molarstats.estimation.terms import for_terms, full_dummies
from molarstats.estimation.transfer import merged_labels, options_for_new, with_new_fits
from molarstats.groupfit.fits import GroupFits
from molarstats.inference.uncertainty import pooled_root
from molarstats.linalg.roots import apply
from molarstats.progress import track
from molarstats.survey import notes
from molarstats.survey.covariance import DesignCovariance
from molarstats.survey.fitting import design_covariances, sample_fits
from molarstats.survey.likelihood import adjusted_likelihood
from molarstats.survey.parts import MemorySample, Sample
from molarstats.survey.plan import Survey
from molarstats.survey.populations import sampled_gains
from molarstats.survey.reading import read_new_groups

SURVEY = "survey"  # the cov_type of a design-based fit
_RIDGE = 1e-8  # where no group shares a term, they all count by their precision


def estimate_sample(sample: Sample, options: Options, clusters: Any = None) -> Estimation:
    """Fit the groups under the design, combine any imputations, and fuse."""
    options = _checked(sample, options)
    first = _weighted_fits(sample, 0, options, clusters)
    schema, kept = estimable_schema(sample.layout.schema, options, first, sample.source(0))
    sample = sample.with_layout(replace(sample.layout, schema=schema))
    if not kept.all():
        first = _weighted_fits(sample, 0, options, clusters)
    if METHODS[options.method].has_random_effects and np.any(options.settings.threshold != 0):
        first = with_constant(first, sample.source(0), full_dummies(schema))
    layout = sample.layout
    others = track(range(1, layout.n_imputations), "Fitting imputations", options.settings.progress)
    each = [first, *(_weighted_fits(sample, k, options, clusters) for k in others)]
    designs = design_covariances(sample, each, options.settings.maxiter)
    parents = for_terms(options, schema).settings.parents
    fits, process_dispersion = sample_fits(sample, each, designs, parents)
    schema = notes.with_notes(layout, designs, fits)
    design = replace(sample.design, schema=schema) if isinstance(sample, MemorySample) else None
    fused = _as_fused(options, fits, process_dispersion)
    estimation = fuse(schema, options, fused, adjusted_likelihood(sample, fits), design)
    is_joint = any(design.joint is not None for design in designs)
    if is_joint and estimation.has_intervals and fits.n_groups > 1:
        fusion = replace(estimation.fusion, cross_root=_cross_root(estimation, each, designs))
        estimation = replace(estimation, fusion=fusion)
    estimation = _of_populations(estimation, fits.dispersion, np.arange(fits.n_groups))
    return with_common_separation(estimation, sample.source(0), fits)


def _as_fused(options: Options, fits: GroupFits, process_dispersion: Floats) -> GroupFits:
    """Random effects describe the process, which even a census measures with error."""
    is_separate = np.any(options.settings.threshold == 0)
    is_process = METHODS[options.method].has_random_effects and not is_separate
    return replace(fits, dispersion=process_dispersion) if is_process else fits


def _of_populations(estimation: Estimation, dispersion: Floats, fused: Ints) -> Estimation:
    """Give the groups just `fused` their design's `dispersion` and populations' estimates."""
    fusion = estimation.fusion
    own = estimation.fits.dispersion.copy()
    own[fused] = dispersion
    fits = replace(estimation.fits, dispersion=own)
    if fusion.normal is not None and (own < estimation.fits.dispersion).any():
        varying = fusion.normal.basis[:, fusion.normal.varying]
        gains = sampled_gains(fits, estimation.fits.dispersion, varying)
        moves = apply(gains, fits.target - apply(fits.root, fusion.params))
        fusion = replace(fusion, params=fusion.params + moves)
    return replace(estimation, fits=fits, fusion=fusion)


def _cross_root(
    estimation: Estimation, each: list[GroupFits], designs: list[DesignCovariance]
) -> Floats:
    """A root (d, r) of what the covariances between groups add to the shared vector's.

    That vector solves sum L' J (b - shared) = 0, for each group's own estimate b, information J
    and loading L. So b has the influence (sum L' J)^-1 L' J. Only the positive part is kept.
    J is the weighted fit's: the design's would favour the groups whose scores are small by chance.
    """
    fits = estimation.fits.working
    root = fits.root / np.sqrt(fits.dispersion)[:, None, None]
    basis = loaded = pooled_root(fits.root, fits.dispersion)
    if estimation.fusion.normal is not None:
        cells = estimation.uncertainty.cells.dense()
        loaded = cells.user_columns(cells.loading @ cells.working(basis)) + _RIDGE * basis
    weights = (root @ loaded).swapaxes(1, 2) @ root
    influence = np.linalg.pinv(weights.sum(axis=0) @ basis) @ weights
    pairs = zip(designs, each, strict=True)
    cross = np.mean([design.between_groups(influence @ own.inverse) for design, own in pairs], 0)
    if not estimation.method.is_one_fit:  # the groups' scatter misses an error common to all
        cross *= fits.n_groups / (fits.n_groups - 1)
    values, vectors = np.linalg.eigh(cross)
    return basis @ vectors * np.sqrt(values.clip(0))


def add_sampled_groups(
    old: Estimation, data: Any, groups: Any, values: Mapping[str, Any], clusters: Any, scale: Any
) -> Estimation:
    """Fit further groups, which are a sample of their own, as those of `old` were fitted."""
    survey = None if old.options.survey is None else Survey(**old.options.survey)
    sample = read_new_groups(old.schema, survey, old.options.imputations, data, groups, values)
    layout = sample.layout
    warn_of_lost_groups(layout.schema)
    labels = layout.schema.labels
    if old.options.cov_type == "cluster" and clusters is None:
        raise MolarError("Clusters were an array, so pass row_values={'clusters': ...}.")
    options = options_for_new(old, labels, scale)
    each = [_weighted_fits(sample, k, options, clusters) for k in range(layout.n_imputations)]
    designs = design_covariances(sample, each, options.settings.maxiter)
    notes.lost_replicates(layout, designs)
    parents = options.settings.parents
    fits, process_dispersion = sample_fits(sample, each, designs, parents, old.fits)
    fused = _as_fused(options, fits, process_dispersion)
    likelihood = adjusted_likelihood(sample, fits)
    extended = with_new_fits(old, layout.schema, options, fused, likelihood)
    places = np.argsort(merged_labels(old.schema.labels, labels)[1])[old.fits.n_groups :]
    return _of_populations(extended, fits.dispersion, places)


def _weighted_fits(sample: Sample, which: int, options: Options, clusters: Any) -> GroupFits:
    """One imputation's fits, with no regard yet to the design."""
    if sample.layout.survey is not None:
        options = replace(options, scale="X2", cov_type="nonrobust")
    return own_fits(sample.source(which, clusters), sample.layout.schema, options)


def _checked(sample: Sample, options: Options) -> Options:
    if options.cross_validated:
        raise MolarError(
            f"{options.cross_validated}='cv' holds out single rows, without regard to a survey's "
            "design or to imputations. Leave it to the method, or give a number."
        )
    layout = sample.layout
    options = replace(options, imputations=layout.imputed if layout.n_imputations > 1 else None)
    if layout.survey is None:
        return options
    if options.cov_type != "nonrobust" or options.scale is not None:
        argument = "scale" if options.cov_type == "nonrobust" else "cov_type"
        raise MolarError(
            f"A survey's errors come from its design, so {argument}= has no use. Remove it; "
            "clusters belong in Survey(clusters=...)."
        )
    return replace(options, cov_type=SURVEY, survey=dict(vars(layout.survey)))
