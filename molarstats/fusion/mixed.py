"""The plain mixed model: one noise level, a normal part as asked, and no outlying cells."""

from dataclasses import replace
from functools import partial

from molarstats.arrays import Floats
from molarstats.fusion import normal
from molarstats.fusion.base import Fusion, Settings
from molarstats.fusion.entry import Method
from molarstats.fusion.log_likelihoods import of_mixed
from molarstats.fusion.normal_errors import Linear
from molarstats.fusion.uncertainty import Uncertainty
from molarstats.groupfit.effects import Noise
from molarstats.groupfit.fits import GroupFits, Relinearize
from molarstats.groupfit.noise import own_or_pooled
from molarstats.hierarchy.dispersions import is_estimated
from molarstats.hierarchy.errors import satterthwaite
from molarstats.hierarchy.laplace import blur, laplace, laplace_root
from molarstats.hierarchy.model import Effort, Fit, Model
from molarstats.hierarchy.relinearizing import Followed

_TOLERANCE = 1e-9  # in deviance, which leaves estimates within 1e-4 standard errors
_SHAPES = ("full", "diagonal", "level")
_SHARP = 2e-3  # with less `blur`, the quadratic's own curvature is within 0.1% of the true one


def mixed(fits: GroupFits, settings: Settings, relinearize: Relinearize | None) -> Fusion:
    if settings.held is not None:
        return normal.finished(normal.for_newcomers(fits, settings, relinearize, None))
    if fits.infers_dispersion:  # one noise level would rescale the covariances that were given
        fits = fits.with_known_dispersion(own_or_pooled(fits)[0])
    fusion = _fitted(fits, settings, relinearize)
    assert fusion.normal is not None
    if fusion.converged or settings.variation not in (None, "auto"):
        return fusion
    # The shape was left to us, and the data may be too thin to give this one a maximum.
    for simpler in _SHAPES[_SHAPES.index(fusion.normal.variation) + 1 :]:
        if (other := _fitted(fits, replace(settings, variation=simpler), relinearize)).converged:
            return other
    return fusion


def _fitted(fits: GroupFits, settings: Settings, relinearize: Relinearize | None) -> Fusion:
    if settings.variation == "diagonal":  # lme4's model: the centred columns as they are
        settings = replace(settings, parents=None)
    groups, point = normal.first_groups(fits, settings, relinearize, is_single=True)
    terms = groups.coordinates.varying
    variation = _variation(settings.variation, int(terms.sum()), fits.n_groups)
    if variation == "level":
        terms = normal.is_level(fits)
        groups = replace(groups, coordinates=replace(groups.coordinates, varying=terms))
    reml = relinearize is None if settings.reml is None else settings.reml
    model = Model(
        terms, replace(normal.objective(fits, relinearize), reml=reml, withheld=0.0, price=0.0)
    )
    effort = Effort(_TOLERANCE, settings.maxiter, settings.progress)
    fit = Fit.of(groups, replace(model, pull=0.0 if variation == "full" else None), effort)
    found = Followed(fit, point, converged=True)
    if relinearize is not None:
        renoise = partial(Fit.joint_dispersions, is_single=True) if is_estimated(fits) else None
        found = laplace(found, relinearize, effort, renoise)
    fusion = normal.finished(found)
    if relinearize is not None and blur(found.answer) > _SHARP:
        fusion = replace(fusion, shared_root=laplace_root(found.answer, relinearize))
    assert fusion.normal is not None
    return replace(fusion, normal=replace(fusion.normal, variation=variation))


def _variation(asked: str | None, n_varying: int, n_groups: int) -> str:
    """Left to us, terms are correlated if the groups outnumber the covariance's parameters."""
    if asked == "full":
        normal.check_correlated(n_varying)
    if asked not in (None, "auto"):
        return str(asked)
    is_small = n_varying * (n_varying + 1) / 2 < n_groups and n_varying <= normal.MOST_CORRELATED
    return "full" if is_small else "diagonal"


def uncertainty(fits: GroupFits, fusion: Fusion, noise: Noise, votes: Floats) -> Uncertainty:
    """The model's own covariance, as lme4 gives it, with Satterthwaite's degrees of freedom."""
    linear = Linear.of(fits, fusion)
    covariance, df = linear.cell_errors(None)
    root = linear.shared_root if fusion.shared_root is None else fusion.shared_root
    working = covariance.working(root)
    covariance = replace(covariance, shared=working @ working.T)
    shared_df = satterthwaite(linear.at, linear.structure, linear.shared_root)
    if fits.noise is not None:
        shared_df = 1 / (1 / shared_df + 1 / noise.df.sum())
    return Uncertainty(covariance, df, root, shared_df)


MIXED = Method(
    mixed,
    ("variation", "varying", "reml"),
    uncertainty,
    noise=normal.noise,
    linear=Linear.of,
    likelihood=of_mixed,
    trusts_model=True,
    votes_by_weight=True,
    rests_on_median=False,
    keeps=("normal",),
)
