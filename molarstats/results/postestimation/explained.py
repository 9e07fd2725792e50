"""The variance that the model explains, and that which it leaves."""

import numpy as np
from scipy import special

from molarstats.estimation.pipeline import Estimation
from molarstats.groupfit import families
from molarstats.inference.components import effective_groups
from molarstats.results.postestimation import levels, simulation


def rsquared(estimation: Estimation) -> tuple[float, float]:
    """f / (f + r + e) and (f + r) / (f + r + e) (Nakagawa and Schielzeth 2013).

    f is the variance of the shared terms' predictor. r is the mean of z' Sigma z (Johnson 2014),
    plus that of the outlying cells' squares. e is the variance of a row on the predictor's scale.
    """
    model = simulation.RowModel(estimation, "R-squared")
    rows = model.rows
    counts = np.ones(len(rows.endog)) if rows.frequencies is None else rows.frequencies
    shared = estimation.fusion.shared @ rows.exog
    between = (model.fixed[:, 0] - shared - (0.0 if rows.offset is None else rows.offset)) ** 2
    between += sum((columns**2).sum(axis=0) for _, columns in model.effects)
    fixed = np.cov(shared, aweights=counts, ddof=0) * counts.sum() / (counts.sum() - 1)
    noise = counts @ model.dispersion[:, 0] / (counts @ model.weights[:, 0])
    if (family := model.family) is not None:
        mean = np.average(rows.endog, weights=rows.weights)
        noise *= float(family.variance(mean) * family.link.deriv(mean) ** 2)
        if families.is_binomial(family):
            noise = levels._LATENT.get(families.link_name(family), noise)
        elif families.link_name(family) == "log":
            noise = np.log1p(noise)
    total = fixed + np.average(between, weights=counts) + noise
    return float(fixed / total), float(1 - noise / total)


def residual_sd_limits(estimation: Estimation, alpha: float) -> tuple[float, float] | None:
    """Limits for the summary's residual standard deviation, if REML or ML estimated it.

    The variance is a multiple of chi-squared. Its df are the rows' less the random effects of the
    largest grouping, as in the analysis of variance. Effects are counted, and the groups' unequal
    noise is allowed for, by Kish's effective number. Under AR(1) the variance is that of the
    innovations over 1 - rho², so its log has a further error: 2 rho times that of Fisher's z.
    """
    fusion = estimation.fusion
    df = np.inf
    if joint := fusion.joint:
        df = joint.scale_df - max((term.n_effective - 1).sum() for term in joint.terms.values())
    elif fusion.normal and fusion.normal.estimates_scale:
        at = simulation.linear_model(estimation, "The summary").at
        df = at.df - (effective_groups(at.cell_information) - 1) @ (np.diag(at.covariance) > 0)
    if np.isinf(df) or not estimation.has_levels:
        return None
    df = max(df * effective_groups(estimation.residual_variance).item() / len(fusion.params), 1.0)
    if fusion.rho:
        added = 2 * np.tanh(fusion.rho.z) * fusion.rho.error
        df = np.fmax(2 / (2 / df + added**2), 1.0)
    quantiles = special.chdtri(df, [alpha / 2, 1 - alpha / 2])
    return tuple(np.sqrt(levels.noise_of_a_row(estimation) * df / quantiles).tolist())
