"""Fuse fits made at sites that cannot share their rows."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

from molarstats.design.response import Family
from molarstats.errors import MolarError, check_choice, name_some
from molarstats.estimation.methods import METHODS, MethodName
from molarstats.estimation.options import check_options
from molarstats.estimation.pipeline import fuse
from molarstats.estimation.reports.assembly import Reading
from molarstats.estimation.reports.moderators import with_moderators
from molarstats.estimation.reports.results import read_fits
from molarstats.estimation.reports.tables import by_group, read_estimates
from molarstats.linalg.roots import stacked_root
from molarstats.linalg.solve import aliased_columns
from molarstats.results.results import MOLARResults


class FusedResults(MOLARResults):
    """The result of `from_fits` or `from_estimates`. It can be fused again in another way.

    Examples
    --------
    >>> import pandas as pd
    >>> import molarstats as ms
    >>> effects = pd.DataFrame({"treated": [0.4, 0.5, 0.6, 0.5, 2.5]}, index=list("ABCDE"))
    >>> result = ms.from_estimates(effects, bse=0.1 + 0 * effects, nobs=400)
    >>> result.params["treated"].round(1).to_dict()
    {'A': 0.5, 'B': 0.5, 'C': 0.5, 'D': 0.5, 'E': 2.5}
    """

    def fit(
        self,
        method: MethodName = "molar",
        threshold: Any = "auto",
        *,
        fusion_weights: Any = "size",
        penalty: Any = "theory",
        trim: float | None = None,
        variation: str | None = None,
        varying: Any = None,
        reml: bool | None = None,
        maxiter: int = 100,
    ) -> "FusedResults":
        """Fuse the same fits with another method or tuning.

        Parameters
        ----------
        method, threshold, fusion_weights, penalty, trim, variation, varying, reml, maxiter
            As in `MOLAR.fit`, except that nothing can be cross-validated.

        Returns
        -------
        FusedResults

        Examples
        --------
        >>> import pandas as pd
        >>> import molarstats as ms
        >>> effects = pd.DataFrame({"treated": [0.4, 0.5, 0.6, 0.5, 2.5]})
        >>> result = ms.from_estimates(effects, bse=0.1 + 0 * effects, nobs=400)
        >>> result.fit("pooled").shared_params.round(1).to_dict()
        {'treated': 0.9}
        """
        old = self._estimation
        reading = Reading(old.schema, old.fits, old.options.cov_type, old.options.scale)
        return _fused(
            reading, method, threshold=threshold,
            fusion_weights=fusion_weights, penalty=penalty, trim=trim, maxiter=maxiter,
            variation=variation, varying=varying, reml=reml,
        )  # fmt: skip


def from_fits(
    fits: Mapping[Hashable, Any], method: MethodName = "molar", threshold: Any = "auto"
) -> FusedResults:
    """Fuse statsmodels results. They need not hold their rows.

    Results of formulas are recoded to common levels, contrasts and centres. Otherwise terms are
    matched by name, and a term that a group lacks is not estimable there. Whatever differs between
    sites and cannot be mended gets a warning.

    Parameters
    ----------
    fits : dict
        From group label to a fitted OLS, WLS, GLM, Logit, Probit or Poisson model.
    method, threshold
        As in `MOLAR.fit`. For further options call ``.fit`` on the result.

    Returns
    -------
    FusedResults

    Examples
    --------
    >>> import statsmodels.formula.api as smf
    >>> import molarstats as ms
    >>> data = ms.simulate.regression(n_groups=6, n_rows=40, n_terms=1, sparsity=0, seed=0).data
    >>> fits = {site: smf.ols("y ~ x1", rows).fit() for site, rows in data.groupby("group")}
    >>> ms.from_fits(fits).params.shape
    (6, 2)
    """
    check_choice("method", method, METHODS)
    reading = read_fits(fits, drops_aliased=not METHODS[method].is_lasso)
    return _fused(reading, method, threshold=threshold)


def from_estimates(
    params: Any,
    bse: Any = None,
    cov: Any = None,
    nobs: Any = None,
    *,
    scale: Any = None,
    family: Family | None = None,
    moderators: Any = None,
    moderated: Any = None,
    method: MethodName = "molar",
    threshold: Any = "auto",
) -> FusedResults:
    """Fuse estimates from any software.

    Parameters
    ----------
    params : DataFrame, or dict of Series
        Groups by terms; NaN where a group has no estimate. A term named ``Intercept``, ``const``
        or ``(Intercept)`` is the intercept.
    bse : like `params`, optional
        Standard errors. A group's estimates are then taken to be uncorrelated.
    cov : dict of DataFrames, or array of shape (groups, terms, terms), optional
        Full covariances, in place of `bse`.
    nobs : int, dict, Series or array
        Each group's number of rows.
    scale : float, dict, Series or array, optional
        Each group's estimated residual variance. With `cov` and an intercept it is inferred.
        ``"mixed"`` pools it if it is given; otherwise that method takes the errors as known.
    family : statsmodels family, optional
        If the estimates are a GLM's: gives the link for predictions and ratios.
    moderators : DataFrame, Series, dict of columns, or array, optional
        What is known of each group, as in a meta-regression; matched to `params` by index, or else
        by position. Each column, or each level of a factor after its first, becomes a shared term:
        ``year`` for the intercept, and ``treated:year`` for the term ``treated``.
    moderated : list of str, optional
        The terms that follow the moderators; by default all.
    method, threshold
        As in `MOLAR.fit`. For further options call ``.fit`` on the result.

    Returns
    -------
    FusedResults

    Examples
    --------
    >>> import pandas as pd
    >>> import molarstats as ms
    >>> effects = pd.DataFrame({"treated": [-0.9, -1.6, -1.3, -0.2, -0.8, 0.0]})
    >>> latitude = pd.Series([44, 55, 42, 13, 33, 18], name="latitude")
    >>> result = ms.from_estimates(
    ...     effects, bse=0.2 + 0 * effects, nobs=500, moderators=latitude, method="mixed"
    ... )
    >>> result.shared_params.round(3).to_dict()
    {'treated': 0.438, 'treated:latitude': -0.036}
    """
    reading = read_estimates(params, bse, cov, nobs, scale, family)
    if moderators is not None:
        reading = with_moderators(reading, by_group(params, "params").index, moderators, moderated)
    elif moderated is not None:
        raise MolarError("moderated names the terms that follow moderators=. Give those too.")
    return _fused(reading, method, threshold=threshold)


def _fused(reading: Reading, method: str, **tuning: Any) -> FusedResults:
    schema, fits = reading.schema, reading.fits
    options = check_options(schema.labels, method, **tuning)
    if options.cross_validated:
        raise MolarError(f"{options.cross_validated}='cv' needs the rows. Give a number instead.")
    if not METHODS[method].is_lasso and not fits.estimable.any(axis=0).all():
        aliased = aliased_columns(stacked_root(fits.root))
        if aliased.any():
            raise MolarError(
                f"{name_some(schema.terms[aliased])} is aliased with other terms at every site. "
                "Refit without it."
            )
    options = replace(options, cov_type=reading.cov_type, scale=reading.scale)
    return FusedResults(fuse(schema, options, fits))
