"""Design effects: each group's sandwich, shrunk toward the others' where it rests on little."""

from dataclasses import dataclass

import numpy as np

from molarstats.arrays import TINY, Floats
from molarstats.groupfit.fits import GroupFits
from molarstats.linalg.stacks import product

# The least design effects to believe: of a group's counts, over the typical one; and of one term.
_LEAST_EFFECT, _LEAST_TERM_EFFECT = 0.8, 0.25


@dataclass(frozen=True)
class Noise:
    """A finite, positive noise level for every group.

    Attributes
    ----------
    dispersion, df : (M,)
        With a robust covariance, the dispersion includes the group's mean design effect.
    variance : (M, d)
        Of the group's own estimates; NaN where not estimable.
    shape : (M, k, k) or None
        The robust covariance of the target over the dispersion. None for the identity.
    """

    dispersion: Floats
    df: Floats
    variance: Floats
    shape: Floats | None = None


def noise_from(fits: GroupFits, dispersion: Floats, df: Floats, prior_df: float) -> Noise:
    variance = fits.unscaled_variance * dispersion[:, None]
    if fits.noise is None:
        return Noise(dispersion, df, variance)
    assert fits.noise_df is not None
    if prior_df and not fits.has_likelihood:  # the roots already hold a moderated covariance
        return Noise(dispersion, fits.noise_df + prior_df, variance)
    identity = np.eye(fits.noise.shape[1])
    inside = np.arange(len(identity)) < fits.rank[:, None]
    effect = np.trace(fits.noise, axis1=1, axis2=2) / np.maximum(fits.rank, 1) / dispersion
    usable = (fits.noise_df > 0) & (effect > 1e-12)
    if not fits.has_likelihood:  # a singular covariance gives way to the moderated one
        relative = fits.noise / dispersion[:, None, None] + identity * ~inside[:, None]
        usable &= np.linalg.eigvalsh(relative)[:, 0] > 1e-8
    typical = np.average(effect[usable], weights=fits.noise_df[usable]) if usable.any() else 1.0
    trust = np.where(usable, fits.noise_df / np.maximum(fits.noise_df + prior_df, TINY), 0.0)
    if fits.is_discrete and prior_df:
        # Sparse counts can be fitted almost perfectly by chance, which a sandwich takes on trust.
        least = _LEAST_EFFECT * min(typical, 1.0)
        short = effect < least
        trust[short] = np.minimum(trust[short], (typical - least) / (typical - effect[short]))
    effective = dispersion * (trust * effect + (1 - trust) * typical)
    ridge = np.where(inside, (dispersion * (1 - trust) * typical)[:, None], effective[:, None])
    covariance = trust[:, None, None] * fits.noise + ridge[:, :, None] * identity
    # A level seen in one row or one cluster has a robust variance near zero, which is false.
    floor = variance * (_LEAST_TERM_EFFECT if prior_df else 1e-6)
    return Noise(
        effective,
        np.where(usable, fits.noise_df + prior_df, max(fits.noise_df.sum(), 1.0)),
        np.maximum(sandwich_variance(fits, covariance), floor),
        covariance / effective[:, None, None],
    )


def sandwich_variance(fits: GroupFits, covariance: Floats) -> Floats:
    diagonal = np.einsum("gij,gij->gi", fits.inverse @ covariance, fits.inverse)
    return np.where(fits.estimable, np.maximum(diagonal, 0.0), np.nan)


def shape_at(noise: Noise, fits: GroupFits, root: Floats) -> Floats | None:
    """Turn the robust shape to match another root (M, k, d) of nearly the same information."""
    if noise.shape is None or root is fits.root:
        return noise.shape
    left, _, right = np.linalg.svd(root @ fits.inverse, full_matrices=False)
    rotation = left @ right
    excess = noise.shape - np.eye(noise.shape.shape[1])  # the roots may differ in height
    return sandwiched(rotation, excess) + np.eye(root.shape[1])


def own_covariances(fits: GroupFits, noise: Noise) -> Floats:
    """Covariances (M, d, d) of the own estimates; meaningful where estimable."""
    return sandwiched(fits.inverse, noise.shape) * noise.dispersion[:, None, None]


def sandwiched(gain: Floats, shape: Floats | None) -> Floats:
    """The covariance of `gain` (M, k, d) times noise of this shape."""
    return product(gain if shape is None else gain @ shape, gain.swapaxes(1, 2))
