"""What every method with errors says about them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from molarstats.arrays import Floats
from molarstats.fusion.base import Covariance
from molarstats.groupfit.effects import Noise
from molarstats.linalg.roots import stacked_root
from molarstats.linalg.solve import generalized_inverse


@dataclass(frozen=True)
class Uncertainty:
    """The cells' covariance and degrees of freedom (M, d), and those of the shared vector.

    Where groups differ widely the shared vector is far less certain than any cell, so `shared`
    (d, d) can exceed the part of it that `covariance` passes on to the cells.
    """

    covariance: Covariance
    df: Floats
    shared: Floats
    shared_df: Floats

    @cached_property
    def errors(self) -> Floats:
        """The standard error of every cell: (M, d)."""
        return np.sqrt(self.covariance.variances())


def cell_df(covariance: Covariance, own_noise: Floats, noise: Noise) -> Floats:
    """Satterthwaite's degrees of freedom (M, d), given the variance that a group's noise makes."""
    own_share = np.minimum(own_noise / np.maximum(covariance.variances(), 1e-300), 1.0)
    inverse_df = own_share**2 / noise.df[:, None] + (1 - own_share) ** 2 / noise.df.sum()
    return 1 / np.maximum(inverse_df, 1e-12)


def pooled_root(root: Floats, dispersion: Floats) -> Floats:
    """A root (d, rank) of the covariance of one fit to groups that do not differ."""
    return generalized_inverse(stacked_root(root / np.sqrt(dispersion)[:, None, None]))


def raised_to(covariance: Floats, other: Floats, terms: Floats) -> Floats:
    """Add enough of `other` (d, d) that the `terms` (d,) have at least its variances."""
    lacking = terms * np.maximum(1 - np.diag(covariance) / np.diag(other).clip(1e-300), 0.0)
    return covariance + other * np.sqrt(np.outer(lacking, lacking))


def scaled_like(covariance: Floats, root: Floats, wanted: Floats) -> Floats:
    """Stretch a `covariance` (d, d) by the map that takes `root` root' to `wanted`."""
    sizes = np.sqrt((root**2).sum(axis=1))[:, None]
    inverse = np.linalg.pinv(root / sizes) / sizes.T
    values, vectors = np.linalg.eigh(inverse @ wanted @ inverse.T)
    stretch = root @ (vectors * np.sqrt(values.clip(0))) @ vectors.T @ inverse
    return stretch @ covariance @ stretch.T
