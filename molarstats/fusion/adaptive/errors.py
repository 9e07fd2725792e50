"""Errors of `adaptive`: the posterior's for the cells, and the sandwich's for the shared vector."""

from dataclasses import replace

import numpy as np

from molarstats.arrays import Floats
from molarstats.fusion.adaptive.propagation import Sweep
from molarstats.fusion.base import Covariance, Fusion, Settings
from molarstats.fusion.molar.estimator import molar
from molarstats.fusion.molar.levels import groups_around
from molarstats.fusion.normal import is_level
from molarstats.fusion.normal_errors import Linear, by_scatter, missed_by_variances
from molarstats.fusion.uncertainty import Uncertainty, cell_df, raised_to
from molarstats.groupfit.effects import Noise
from molarstats.groupfit.fits import GroupFits
from molarstats.groupfit.moderation import moderated
from molarstats.hierarchy.groups import Groups
from molarstats.hierarchy.model import NormalPart
from molarstats.hierarchy.optimizer import Record
from molarstats.hierarchy.posterior import embedded
from molarstats.linalg import stacks
from molarstats.linalg.roots import add_diagonal, square_root


def of_shared(groups: Groups, sweep: Sweep) -> tuple[Floats, Floats]:
    return by_scatter(sweep.posterior.at, groups)


def of_cells(groups: Groups, sweep: Sweep) -> Covariance:
    """The posterior covariance, with what the sites and the estimated variances leave out."""
    at, coordinates, fits = sweep.posterior.at, groups.coordinates, groups.fits
    varying, n_terms, sites = coordinates.varying, fits.n_terms, sweep.posterior.sites
    cells, missed, wider = np.zeros((3, fits.n_groups, n_terms))
    cells[:, varying] = sites.variance
    # Where a site was kept stable, the true prior's posterior is wider than the site's.
    matched = sites.variance / (1 + sites.variance * sweep.cavity_precision)
    wider[:, varying] = np.maximum(sweep.variance - matched, 0.0)
    missed[:, varying] = missed_by_variances(at, ~is_level(fits))
    if groups.shared_precision:  # a bandit, which allows for unknown slopes in its own way
        missed *= is_level(fits)
    root, table = (
        embedded(at.covariance, varying),
        groups.equations.table[:, :, : len(groups.start)],
    )
    columns = groups.equations.columns
    spread = stacks.joined(stacks.times(columns, root), columns * np.sqrt(cells)[:, None])
    whitened = stacks.whiten(spread, table)[0]
    pulls = whitened[:, :, :n_terms]
    gain = stacks.times(pulls, root @ root.T) + pulls * cells[:, None]
    loading = -stacks.cross(gain, whitened)
    add_diagonal(loading[:, :, :n_terms], 1.0)
    own = add_diagonal(root @ root.T - stacks.cross(gain, gain), cells + wider)
    terms = loading[:, :, :n_terms]
    own += stacks.product(terms * missed[:, None], terms.swapaxes(1, 2))
    shared = at.shared_root @ at.shared_root.T
    if len(shared) > n_terms:
        loading[:, fits.intercept, n_terms:] += groups.features
        terms, own = _without_moderators(loading, own, shared)
    return Covariance(shared[:n_terms, :n_terms], terms, own, coordinates.basis)


def _without_moderators(loading: Floats, own: Floats, shared: Floats) -> tuple[Floats, Floats]:
    """Split the moderators' error into what follows the terms' error, and the groups' own."""
    n_terms = own.shape[1]
    cross = shared[n_terms:, :n_terms]
    slopes = cross @ np.linalg.pinv(shared[:n_terms, :n_terms], hermitian=True)
    extra = loading[:, :, n_terms:]
    rest = extra @ (shared[n_terms:, n_terms:] - slopes @ cross.T) @ extra.swapaxes(1, 2)
    return loading[:, :, :n_terms] + extra @ slopes, own + rest


def uncertainty(fits: GroupFits, fusion: Fusion, noise: Noise, votes: Floats) -> Uncertainty:
    covariance, shared, shared_df = fusion.covariance, fusion.shared_root, fusion.shared_df
    assert covariance is not None
    if shared is None or shared_df is None:
        # Version 1 kept no sites. Its shared vector is known no better than the default's.
        peer = molar(fits, Settings(progress=False), None)
        other, shared_df = Linear.of(fits, peer).shared_errors()
        shared = raised_to(square_root(covariance.shared), other @ other.T, np.ones(fits.n_terms))
    own_noise = np.where(fusion.deviates, covariance.diagonals(covariance.own), 0.0)
    return Uncertainty(covariance, cell_df(covariance, own_noise, noise), shared, shared_df)


def linear(fits: GroupFits, fusion: Fusion, noise: Noise) -> Linear:
    """The normal model in which the cells that probably deviate are free."""
    return Linear.of(fits, replace(fusion, normal=normal_part(fits, fusion)))


def normal_part(fits: GroupFits, held: Fusion) -> NormalPart:
    """Version 1 kept the normal part only as a root on the user's scale."""
    if held.normal is not None:
        return held.normal
    assert held.prior_root is not None
    groups = groups_around(fits, moderated(fits), held.shared, fits.quadratic)
    root = groups.coordinates.inverse @ held.prior_root
    return NormalPart(
        groups.coordinates.basis, groups.coordinates.varying, root @ root.T,
        groups.dispersions.scaled(held.noise_factor), "full", True, False,
        Record(0.0, 0.0, 0, 0, True),
    )  # fmt: skip
