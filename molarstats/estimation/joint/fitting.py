"""Several groupings: a first joint fit, the method on the own fits given it, and a joint refit."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from molarstats.arrays import Bools
from molarstats.design.schema import Schema
from molarstats.errors import MolarError
from molarstats.estimation.bars import main_bars
from molarstats.estimation.constant import first_groups
from molarstats.estimation.joint import record
from molarstats.estimation.joint.conditional import conditional_fits
from molarstats.estimation.joint.maximum import Maximum, Problem
from molarstats.estimation.methods import METHODS, finitely_fused
from molarstats.estimation.options import Options
from molarstats.fusion.base import Fusion
from molarstats.fusion.mixed import plain_model
from molarstats.fusion.molar.candidates import CORRELATION_PENALTY, ROUGH, variance_penalty
from molarstats.fusion.molar.estimator import FINE
from molarstats.groupfit.fits import GroupFits
from molarstats.groupfit.fitting import relinearizer
from molarstats.groupfit.source import MemorySource, RowSource
from molarstats.hierarchy.coordinates import is_level
from molarstats.hierarchy.dispersions import Dispersions
from molarstats.hierarchy.groups import Groups
from molarstats.hierarchy.model import RandomEffects, shape_of

_TOLERANCE = 1e-6  # in deviance
_FLAT = 1e6  # an outlying cell's prior variance, over its sampling variance


def fit_jointly(
    schema: Schema, source: RowSource, options: Options, plain: GroupFits
) -> tuple[Schema, GroupFits, Fusion]:
    """The schema with any alpha, the own fits given the further groupings, and the fusion."""
    problem = Problem(schema, source, options, plain)
    _check(problem)
    method = METHODS[options.method]
    settings = options.settings
    if settings.variation == "diagonal" and method.trusts_model:
        settings = replace(settings, parents=None)
    groups = first_groups(plain, settings, relinearizer(source))
    fit = _as_asked if method.trusts_model or method.is_one_fit else _as_chosen
    try:
        with np.errstate(all="ignore"):
            maximum, fits, fusion = fit(problem, groups)
    except np.linalg.LinAlgError as error:
        raise MolarError(
            f"method={options.method!r} found no finite estimates: the random effects fit the rows "
            "all but exactly. Let fewer terms vary, as with (1 | group), or remove a grouping."
        ) from error
    return replace(schema, family=maximum.family), fits, replace(fusion, rho=maximum.rho)


def _check(problem: Problem) -> None:
    if problem.options.cov_type != "nonrobust":
        raise MolarError(
            f"cov_type={problem.options.cov_type!r} cannot be used with these bars, which already "
            "say how rows are correlated. Remove it; or keep one grouping, with a nested one as "
            "the clusters of cov_type='cluster'."
        )
    if not (problem.is_linear or isinstance(problem.source, MemorySource)):
        raise MolarError(
            "A GLM with these bars needs its rows in memory. Pass data.compute(), or keep one "
            "grouping and enter the others as C(name) or as the clusters of cov_type='cluster'."
        )


def _as_asked(problem: Problem, groups: Groups) -> tuple[Maximum, GroupFits, Fusion]:
    """`mixed`; and `pooled`, which gives the main grouping no effects."""
    schema = problem.schema
    settings = problem.options.settings
    columns = problem.columns
    model, variation = plain_model(groups, settings, None)
    terms = columns.further_terms(False)
    basis = groups.coordinates.basis
    if METHODS[problem.options.method].trusts_model:
        main = columns.main_term(basis[:, model.random], model.blocks)
        if (bars := main_bars(schema)) is not None:
            main = columns.term([each is bars for each in schema.groupings].index(True))
        terms = [main, *terms] if len(main.blocks) else terms
    reml = problem.is_linear if settings.reml is None else settings.reml
    maximum = problem.maximize(problem.model(terms, reml), _TOLERANCE)
    fits = conditional_fits(problem, maximum).jackknifed()
    fusion = record.finished(problem, maximum, fits)
    if not METHODS[problem.options.method].trusts_model:
        return maximum, fits, fusion
    dispersion = maximum.dispersion
    df = maximum.at.df if problem.estimates_dispersion else np.inf
    common = dispersion[0] if problem.estimates_dispersion else 1.0
    dispersions = Dispersions(dispersion, np.full(len(dispersion), df), np.array([common, np.inf]))
    made = groups.coordinates.inverse @ terms[0].to_params @ terms[0].basis
    varying = np.abs(made).max(axis=1) > 1e-9
    effects = RandomEffects(
        basis, varying, 0 * basis, dispersions, variation, reml, False, maximum.record
    )
    return maximum, fits, record.with_main_effects(fusion, fits, effects)


def _as_chosen(problem: Problem, groups: Groups) -> tuple[Maximum, GroupFits, Fusion]:
    """In the first fit every term varies, so that no difference passes for a further grouping's."""
    options = problem.options
    varying = groups.coordinates.varying
    main = problem.columns.main_term(groups.coordinates.basis[:, varying], np.arange(varying.sum()))
    terms = [main] * bool(varying.any()) + problem.columns.further_terms(True)
    model = problem.model(terms, reml=True)
    objective = replace(model.objective, penalty=variance_penalty(groups.fits))
    model = replace(model, objective=objective)
    first = problem.maximize(model, ROUGH)
    conditional = conditional_fits(problem, first)
    settings = replace(options.settings, allows_means=False)
    fusion = finitely_fused(options.method, conditional.fits, settings, None)
    is_separate = fusion.threshold is not None and not np.all(fusion.threshold)
    if fusion.normal is None or is_separate or not varying.any():
        fitted = record.finished(problem, first, conditional.fits, conditional.modes(fusion.params))
        joint = fitted.joint and replace(fitted.joint, llf=None)
        converged = fitted.converged and fusion.converged
        return first, conditional.jackknifed(), replace(fusion, joint=joint, converged=converged)
    maximum = at_chosen_model(problem, first, conditional.fits, fusion, is_level(groups.fits))
    fits = conditional_fits(problem, maximum).jackknifed()
    found = record.finished(problem, maximum, fits, noise=fusion.normal.dispersions)
    fusion = replace(fusion, params=found.params, shared=found.shared, joint=found.joint)
    assert fusion.normal is not None
    dispersions = fusion.normal.dispersions.scaled(maximum.at.scale)
    # Any over-dispersion is the fit's, not the family's.
    if fits.is_discrete and options.scale is None:
        fits = fits.with_known_dispersion(1.0)
        dispersions = replace(dispersions, prior=np.array([maximum.dispersion[0], np.inf]))
    converged = maximum.record.converged and fusion.converged
    effects = replace(
        fusion.normal, dispersions=dispersions, record=replace(maximum.record, converged=converged)
    )
    fusion = record.with_main_effects(fusion, fits, effects)
    assert fusion.normal is not None
    variation = shape_of(fusion.normal.covariance, groups.fits.intercept)
    return maximum, fits, replace(fusion, normal=replace(fusion.normal, variation=variation))


def at_chosen_model(
    problem: Problem, first: Maximum, fits: GroupFits, fusion: Fusion, level: Bools
) -> Maximum:
    """All variances anew, with the chosen model's shape, outlying cells and dispersions."""
    effects = fusion.normal
    assert effects is not None
    varying = effects.varying
    covariance = effects.covariance[np.ix_(varying, varying)]
    is_random = (np.diag(covariance) > 0) | level[varying]
    is_full = effects.variation == "full"
    blocks = np.where(is_random, np.arange(len(covariance)) * (not is_full), -1)
    main = problem.columns.main_term(effects.basis[:, varying], blocks)
    design = first.model.design
    model = first.model
    if len(main.blocks) != len(design.terms[0].blocks):
        model = replace(problem.model([main, *design.terms[1:]], True), objective=model.objective)
    design = replace(
        model.design, terms=(main, *design.terms[1:]), dispersion=effects.dispersions.variances
    )
    if fusion.sites is None:
        information = ((fits.root @ main.basis) ** 2).sum(axis=1) / design.dispersion[:, None]
        cells = np.where(fusion.deviates[:, varying], _FLAT / information, 0.0)
    else:
        cells = fusion.sites[:, varying, 1]
        design = design.with_main_means(fusion.sites[:, varying, 0])
    penalty = is_full * varying.sum() * CORRELATION_PENALTY
    estimates_scale = model.objective.estimates_scale and effects.estimates_scale
    objective = replace(model.objective, estimates_scale=estimates_scale)
    model = replace(model, design=design, objective=objective, correlation_penalty=penalty)
    model = replace(model, cells=cells if cells.any() else None)
    further = first.model.design.spans[0].stop
    start = linalg.block_diag(covariance, first.covariance[further:, further:])
    return problem.maximize(model, FINE, start, first)
