"""From the joint maximum to a Fusion, with all that is needed later without the rows."""

from dataclasses import replace

import numpy as np

from molarstats.arrays import NEGLIGIBLE, Floats, Ints
from molarstats.estimation.joint.conditional import given_crossed
from molarstats.estimation.joint.maximum import Maximum, Problem
from molarstats.estimation.methods import METHODS
from molarstats.fusion.base import Fusion
from molarstats.fusion.mixed import SHARP
from molarstats.fusion.random_effects import with_effects
from molarstats.groupfit import families
from molarstats.groupfit.fits import GroupFits
from molarstats.groupfit.likelihoods import clear_excess, exact_constant
from molarstats.groupfit.serial import Series
from molarstats.groupfit.source import MemorySource
from molarstats.hierarchy.coordinates import Coordinates
from molarstats.hierarchy.dispersions import Dispersions
from molarstats.hierarchy.glm.driver import ROUGH
from molarstats.hierarchy.joint.laplace import RowFit, observed_root
from molarstats.hierarchy.joint.marginal import JointMarginal
from molarstats.hierarchy.joint.model import FittedTerm, JointFit, key
from molarstats.hierarchy.model import RandomEffects
from molarstats.hierarchy.optimizer import OptimizerSettings
from molarstats.inference.components import effective_groups, variance_errors
from molarstats.inference.satterthwaite import Satterthwaite
from molarstats.linalg.roots import square_root


def finished(
    problem: Problem,
    maximum: Maximum,
    fits: GroupFits,
    modes: Floats | None = None,
    noise: Dispersions | None = None,
) -> Fusion:
    """`modes` (Q,) replace the fit's own. `noise` is given by a method that has one by group."""
    at = maximum.at
    method = METHODS[problem.options.method]
    terms = _fitted_terms(problem, maximum, at.modes if modes is None else modes)
    llf, n_params = _likelihood(problem, maximum, noise)
    empty = np.zeros(0)
    rank = len(at.solution)
    weights = problem.totals.weight_sums
    if maximum.state is not None:
        weights = np.asarray(maximum.state.answer.working.weights)
    row_variance = float(problem.totals.nobs @ maximum.dispersion / weights.sum())
    scale_df = at.df if at.objective.estimates_scale else np.inf
    root = at.shared_root
    joint = JointFit(
        terms,
        empty,
        empty,
        root,
        root[:, :0],
        np.zeros((0, rank, rank)),
        scale_df,
        llf,
        n_params,
        row_variance,
    )
    keys, posterior = posterior_entries(joint, at, [0] * len(terms))
    joint = replace(joint, keys=keys, posterior=posterior, log_alpha_error=maximum.log_alpha_error)
    known = at if joint.is_nested else given_crossed(at)
    if maximum.state is not None and problem.assumes_dispersion:
        joint = replace(joint, score_dispersion=_score_dispersion(maximum.state.answer, known))
    elif maximum.state is not None and problem.estimates_dispersion and noise is None:
        ratio = (problem.pearson(maximum.state.answer) or 0.0) / maximum.dispersion[0]
        joint = replace(joint, pearson_excess=clear_excess(ratio, maximum.model.nobs))
    if not joint.is_nested:
        added = at.inverse @ at.inverse.T - known.inverse @ known.inverse.T
        joint = replace(joint, added_root=at.design.basis @ square_root(added * at.scale))
        if terms[0].is_main:
            added = at.own_posterior() - known.own_posterior() * (at.scale / known.scale)
            joint = replace(joint, terms=terms | {0: replace(terms[0], added=added)})
    if method.trusts_model or method.is_one_fit or not joint.is_nested:
        found = Satterthwaite.of(at, maximum.model.blocks, root, scale_df)
        joint = replace(joint, slopes=found.slopes)
    params = np.tile(at.shared, (fits.n_groups, 1))
    if terms[0].is_main:
        params += terms[0].modes @ (terms[0].to_params @ terms[0].basis).T
    stretch = _observed_stretch(maximum, SHARP if method.trusts_model else ROUGH)
    observed = None if stretch is None else root @ stretch
    if joint.pearson_excess > 1:
        observed = _root_at_excess(maximum, joint.pearson_excess)
        observed = observed if stretch is None else observed @ stretch
    fusion = Fusion(params, at.shared, np.zeros_like(fits.estimable), maximum.record.converged)
    return replace(fusion, shared_root=observed, joint=joint)


def posterior_entries(joint: JointFit, at: JointMarginal, firsts: list[int]) -> tuple[Ints, Floats]:
    """The `keys` and `posterior` of a fit, with each term's levels numbered from its `firsts`."""
    levels = [
        first + np.arange(term.n_levels)
        for first, term in zip(firsts, at.design.terms, strict=True)
    ]
    names = np.concatenate([joint.names(k, each).ravel() for k, each in enumerate(levels)])
    layout = at.products.layout
    keys, first = np.unique(key(names[layout.rows], names[layout.columns]), return_index=True)
    return keys, at.posterior()[first]


def with_main_effects(fusion: Fusion, fits: GroupFits, effects: RandomEffects) -> Fusion:
    """Put the main term's covariance into the coordinates of these `effects`."""
    assert fusion.joint is not None
    main = fusion.joint.terms[0]
    made = Coordinates(effects.basis, effects.varying).inverse @ main.to_params @ main.basis
    made[np.abs(made) < 1e-9] = 0.0  # rounding, where the two have the same columns
    effects = replace(effects, covariance=made @ main.covariance @ made.T)
    fusion = with_effects(fusion, fits, effects)
    if fits.constant is None:
        return fusion
    level = fits.center @ effects.basis
    return replace(fusion, level_variance=float(level @ effects.covariance @ level))


def _fitted_terms(problem: Problem, maximum: Maximum, modes: Floats) -> dict[int, FittedTerm]:
    at = maximum.at
    design = at.design
    structure = maximum.model.structure(at.products)
    curvature = at.curvature(structure)
    through = design.split(
        at.times_root(at.solved[:, : len(at.solution)] @ at.inverse) * np.sqrt(at.scale)
    )
    terms = {}
    for k, (term, span, own) in enumerate(
        zip(design.terms, design.spans, design.split(modes[:, None]), strict=True)
    ):
        reported = problem.columns.reported(term)
        rows = np.pad(reported, ((0, 0), (span.start, len(at.covariance) - span.stop)))
        errors = variance_errors(at, rows, structure, curvature) * at.scale
        information = np.einsum("ki,lij,kj->lk", reported, at.information[k], reported)
        covariance = maximum.covariance[span, span]
        is_idle = (np.diag(covariance) == 0) & (k > 0 or at.products.cells is None)
        terms[k] = FittedTerm(
            **vars(term),
            covariance=covariance,
            modes=own[:, :, 0] * ~is_idle,
            through=through[k],
            reported=reported,
            errors=errors,
            n_effective=effective_groups(information),
        )
    return terms


def _score_dispersion(fit: RowFit, known: JointMarginal) -> float:
    """Wedderburn's (1974) sum(w r²) / sum(w (1 - h)), for working weights w and Pearson's r.

    The leverage h is that with the crossing effects `known`, as the own fits take them. So the
    noise that their modes absorb lowers this, as it does a linear model's own dispersions.
    """
    source = fit.source
    terms = families.row_terms(source.family, source.rows.endog, fit.params[:, 0])
    counts = 1.0 if source.rows.frequencies is None else source.rows.frequencies
    weights = np.asarray(fit.working.weights)
    leverage = weights * replace(fit, at=known).variances / (source.dispersion * counts)
    squares = np.nan_to_num(terms.pearson) ** 2 * source.weights / counts
    spare = 1 - len(known.solution) / source.model.nobs
    return max(float(weights @ squares / (spare * weights @ (1 - leverage))), NEGLIGIBLE)


def _root_at_excess(maximum: Maximum, excess: float) -> Floats:
    """The shared covariance's root (d, p) in the working model with so much more noise."""
    design = maximum.model.design
    model = replace(maximum.model, design=replace(design, dispersion=design.dispersion * excess))
    control = OptimizerSettings(maximum.record.tolerance)
    return model.fit(model.products(maximum.summed), control, maximum.at.covariance)[0].shared_root


def _observed_stretch(maximum: Maximum, least: float) -> Floats | None:
    """A GLM's `observed_root`, where its linear predictor has more than the `least` variance."""
    quadratic = None if maximum.state is None else maximum.state.quadratic
    if maximum.state is None or quadratic is None or quadratic.tilt is None:
        return None
    fit = maximum.state.answer
    unit = families.squared_unit(fit.source.family, quadratic.target, quadratic.root**2)
    if np.average(fit.variances, weights=fit.working.weights) <= least * unit:
        return None
    return observed_root(fit)


def _likelihood(problem: Problem, maximum: Maximum, noise: Dispersions | None) -> tuple[float, int]:
    """The log likelihood and its parameters; unrestricted for a method that chose its model."""
    at = maximum.at
    totals = problem.totals
    assert totals.constants is not None
    is_restricted = at.objective.reml and noise is None
    total = at.factor.log_det
    spherical = at.spherical[:, 0] - at.spherical[:, 1:].sum(axis=1)
    if maximum.state is None:
        total += at.misfit / at.scale + totals.nobs @ np.log(2 * np.pi * maximum.dispersion)
        total += totals.constants.sum()
    else:
        fit = maximum.state.answer
        rows = fit.source.rows
        deviance = families.row_terms(maximum.family, rows.endog, fit.params[:, 0]).deviance
        is_nominal = families.has_unit_dispersion(maximum.family)
        dispersion = np.ones(len(totals.nobs)) if is_nominal else maximum.dispersion
        total += float(deviance @ (fit.source.weights / rows.repeat(dispersion[rows.groups])))
        total += float(spherical @ spherical) + exact_constant(maximum.family, rows, dispersion)
    if maximum.rho is not None:
        assert isinstance(problem.source, MemorySource)
        total += Series.of(problem.source.rows).log_dets(maximum.rho.estimate).sum()
    if is_restricted:
        total -= 2 * np.linalg.slogdet(at.shared_root * np.sqrt(2 * np.pi))[1]
    n_params = len(at.solution) + len(maximum.model.structure(at.products).entries[0])
    n_params += problem.estimates_dispersion
    if noise is not None and at.products.cells is not None:  # outlying cells are fixed effects
        cells = at.products.cells
        total += np.log(1 - cells * np.einsum("lii->li", at.information[0]).clip(0)).clip(-30).sum()
        n_params += int(np.count_nonzero(cells))
    if noise is not None and problem.estimates_dispersion and np.isfinite(noise.prior[1]):
        # Each dispersion counts as far as it is its own.
        n_params += round(np.sum(1 - noise.prior[1] / noise.df.clip(noise.prior[1])))
    return float(-total / 2), int(n_params)
