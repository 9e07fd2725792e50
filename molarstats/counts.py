"""Negative binomial regression, with its shape estimated."""

import copy
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

from molarstats.deferred import convergence, sm_families
from molarstats.design.formula.build import Call
from molarstats.errors import MolarError, MolarWarning, suggests_keywords, warn
from molarstats.estimation import shape, turns
from molarstats.estimation.bars import is_joint
from molarstats.estimation.methods import METHODS
from molarstats.estimation.options import Options, check_options
from molarstats.estimation.pipeline import Estimation
from molarstats.groupfit.source import RowSource
from molarstats.model import MOLAR, Missing, _from_formula, _namespace


@suggests_keywords
def negativebinomial(
    formula: str,
    data: Any,
    groups: Any = None,
    *,
    offset: Any = None,
    exposure: Any = None,
    freq_weights: Any = None,
    subset: Any = None,
    missing: Missing = "drop",
    memory_limit: float | None = None,
    eval_env: int | Mapping[str, Any] = 0,
) -> MOLAR:
    """Set up the same negative binomial regression in every group, with one unknown alpha.

    The link is the log, and the variance is ``mean + alpha * mean**2``. `MOLAR.fit` estimates alpha
    with the rest, and the result holds it as ``alpha``. For a known alpha, use `glm`.

    Parameters
    ----------
    formula, data, groups, offset, exposure, freq_weights, subset, missing, memory_limit, eval_env
        As in `glm`.

    Returns
    -------
    MOLAR

    Examples
    --------
    >>> import numpy as np
    >>> import molarstats as ms
    >>> rng = np.random.default_rng(0)
    >>> data = {"clinic": np.arange(4000) % 20, "x": rng.normal(size=4000)}
    >>> data["visits"] = rng.poisson(np.exp(1 + data["x"] / 2) * rng.gamma(2, 0.5, 4000))
    >>> round(ms.negativebinomial("visits ~ x", data, "clinic").fit().alpha, 1)
    0.5
    """
    arguments = {"offset": offset, "exposure": exposure, "freq_weights": freq_weights}
    family, caller = sm_families.NegativeBinomial(alpha=turns.FIRST_ALPHA), _namespace(eval_env)
    call = Call(formula, groups, family, arguments, caller, subset, missing, memory_limit)
    return _NegativeBinomialMOLAR(_from_formula(call, data))


class _NegativeBinomialMOLAR(MOLAR):
    """A model, in memory or partitions, whose family's alpha each fit estimates anew."""

    def __init__(self, model: MOLAR) -> None:
        self._model, self._design, self._schema = model, model._design, model._schema
        self._memory_limit = model._memory_limit

    def _at(self, alpha: float) -> MOLAR:
        model = copy.copy(self._model)
        model._schema = replace(model._schema, family=sm_families.NegativeBinomial(alpha=alpha))
        model._design = model._design and replace(model._design, schema=model._schema)
        return model

    def _defaults(self, progress: bool | None = None) -> Options:
        return check_options(
            self._schema.labels, progress=progress, memory_limit=self._memory_limit
        )

    def _shape(self, options: Options) -> turns.Shape:
        """A robust covariance changes no likelihood, and so no alpha."""
        plain = replace(options, cov_type="nonrobust", clusters=None, cross_validated=None)
        if METHODS[options.method].is_lasso:  # its estimates are no likelihood's modes
            plain = self._defaults(options.settings.progress)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MolarWarning)  # the last fit gives them
            objective_at = partial(
                shape.objective_at,
                lambda alpha: self._at(alpha)._estimate(plain, None),
                lambda alpha: self._at(alpha)._source(None, options.settings.progress),
            )
            return turns.estimate_alpha(
                objective_at, self._at(turns.FIRST_ALPHA)._source().totals()
            )

    def _fitted(self, options: Options, clusters: Any) -> tuple[Estimation, turns.Shape]:
        """A joint fit of several groupings finds alpha on its way."""
        if not is_joint(options, self._schema):
            found = self._shape(replace(options, estimates_alpha=False))
            return self._at(found.alpha)._estimate(options, clusters), found
        fit = self._at(turns.FIRST_ALPHA)._estimate(options, clusters)
        assert fit.fusion.joint is not None and fit.schema.family is not None
        error = fit.fusion.joint.log_alpha_error
        return fit, turns.Shape(fit.schema.family.alpha, True, error is None, error)

    def _estimate(self, options: Options, clusters: Any) -> Estimation:
        if options.scale is not None:
            raise MolarError(
                "negativebinomial estimates the dispersion as alpha, so scale= has no use. Remove "
                "it, or use glm with sm.families.NegativeBinomial(alpha=...)."
            )
        fit, found = self._fitted(replace(options, estimates_alpha=True), clusters)
        fit = replace(fit, options=replace(fit.options, log_alpha_error=found.log_error))
        if found.is_poisson:
            note = "alpha is as good as zero: the counts vary no more than Poisson counts do."
            warn(f"{note} Use glm with sm.families.Poisson().")
            fit = replace(fit, schema=replace(fit.schema, notes=(*fit.schema.notes, note)))
        if not found.converged:
            warn(
                "alpha did not converge. Try glm with a given alpha.",
                convergence.ConvergenceWarning,
            )
            fit = replace(fit, fusion=replace(fit.fusion, converged=False))
        return fit

    @cached_property
    def _at_default(self) -> MOLAR:
        options = replace(self._defaults(), estimates_alpha=True)
        return self._at(self._fitted(options, None)[1].alpha)

    def _source(self, clusters: Any = None, progress: bool | None = None) -> RowSource:
        """Methods are compared at one alpha, so that their deviances are on one scale."""
        return self._at_default._source(clusters, progress)
