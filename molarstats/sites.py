"""Fuse fits made at sites that cannot share their rows."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

from molarstats.design.response import Family
from molarstats.design.schema import Schema
from molarstats.errors import MolarError, name_some
from molarstats.estimation.options import check_options
from molarstats.estimation.pipeline import fuse
from molarstats.estimation.reports import read_estimates, read_fits
from molarstats.fusion.methods import METHODS, MethodName
from molarstats.groupfit.fits import GroupFits
from molarstats.linalg.roots import stacked_root
from molarstats.linalg.solve import aliased_columns
from molarstats.results.results import MOLARResults


class FusedResults(MOLARResults):
    """The result of `from_fits` or `from_estimates`. It can be fused again in another way."""

    def fit(
        self,
        method: MethodName = "molar",
        threshold: Any = "auto",
        *,
        fusion_weights: Any = "size",
        penalty: Any = "theory",
        trim: float | None = None,
        maxiter: int = 100,
    ) -> "FusedResults":
        """Fuse the same fits with another method or tuning.

        Parameters
        ----------
        method, threshold, fusion_weights, penalty, trim, maxiter
            As in `MOLAR.fit`, except that nothing can be cross-validated.

        Returns
        -------
        FusedResults
        """
        old = self._estimation
        return _fused(
            old.schema, old.fits, old.options.cov_type, method, threshold=threshold,
            fusion_weights=fusion_weights, penalty=penalty, trim=trim, maxiter=maxiter,
        )  # fmt: skip


def from_fits(
    fits: Mapping[Hashable, Any], method: MethodName = "molar", threshold: Any = "auto"
) -> FusedResults:
    """Fuse statsmodels results. Their rows are not read.

    Terms are matched by name, and a term that a group lacks is not estimable there. Every site
    must code factors with the same reference level, and centre columns at the same values.

    Parameters
    ----------
    fits : dict
        From group label to a fitted OLS, WLS, GLM, Logit, Probit or Poisson model.
    method, threshold
        As in `MOLAR.fit`. For further options call ``.fit`` on the result.

    Returns
    -------
    FusedResults
    """
    return _fused(*read_fits(fits), method, threshold=threshold)


def from_estimates(
    params: Any,
    bse: Any = None,
    cov: Any = None,
    nobs: Any = None,
    *,
    scale: Any = None,
    family: Family | None = None,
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
    family : statsmodels family, optional
        If the estimates are a GLM's: gives the link for predictions and ratios.
    method, threshold
        As in `MOLAR.fit`. For further options call ``.fit`` on the result.

    Returns
    -------
    FusedResults
    """
    schema, fits = read_estimates(params, bse, cov, nobs, scale, family)
    return _fused(schema, fits, "nonrobust", method, threshold=threshold)


def _fused(
    schema: Schema, fits: GroupFits, cov_type: str, method: str, **tuning: Any
) -> FusedResults:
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
    return FusedResults(fuse(schema, replace(options, cov_type=cov_type), fits))
