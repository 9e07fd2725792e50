"""How noisy each group's estimate is, as its own data say."""

import numpy as np

from molarstats.arrays import MOST_DF, Bools, Floats
from molarstats.groupfit.effects import Noise, noise_from, sandwich_variance
from molarstats.groupfit.fits import GroupFits
from molarstats.linalg.roots import row_squares, stacked_root
from molarstats.linalg.solve import solve_roots


def own_variance(fits: GroupFits) -> Floats:
    """Variances (M, d) as statsmodels gives them; NaN without an estimate or a noise level."""
    if fits.noise is None:
        return fits.unscaled_variance * fits.dispersion[:, None]
    assert fits.noise_df is not None
    # Counts can be fitted perfectly by chance, or by separation; that is no lack of noise.
    known = (fits.noise_df > 0) | (fits.perfect & (fits.df_resid > 0) & (not fits.is_discrete))
    return np.where(known[:, None], sandwich_variance(fits, fits.noise), np.nan)


def unmoderated(fits: GroupFits) -> Noise:
    """Each group's own noise level; the pooled one where it has none, or fits perfectly."""
    return noise_from(fits, *own_or_pooled(fits), 0.0)


def has_dispersion(fits: GroupFits) -> Bools:
    return np.isinf(fits.dispersion_df) | ((fits.dispersion > 0) & ~fits.perfect)


def own_or_pooled(fits: GroupFits) -> tuple[Floats, Floats]:
    usable = has_dispersion(fits)
    pooled, pooled_df = pooled_dispersion(fits, usable)
    dispersion = np.where(usable, fits.dispersion, pooled)
    return dispersion, np.where(usable, fits.dispersion_df, pooled_df)


def pooled_dispersion(fits: GroupFits, usable: Bools) -> tuple[float, float]:
    """Pool the groups' dispersions; failing that, take the residual of one fit to all rows."""
    if usable.any():
        df = np.minimum(fits.dispersion_df[usable], MOST_DF)
        return float(np.average(fits.dispersion[usable], weights=df)), float(df.sum())
    total = fits.nobs.sum()
    size = row_squares(fits.target).sum() / total
    floor = 1e-14 * size if size > 0 else 1e-28
    if (fits.df_resid > 0).any():  # the data are free of noise
        return floor, float(fits.df_resid.sum())
    stacked = np.concatenate([fits.root, fits.target[:, :, None]], axis=2)
    together = solve_roots(stacked_root(stacked)[None])
    df_together = total - together.rank[0]
    guessed = max(3 - df_together, 0.0)  # with next to no residuals, all of it may be noise
    variance = (together.residual[0] + guessed * size) / (df_together + guessed)
    return max(variance, floor), max(float(df_together), 1.0)
