"""The model classes: wiring from the user's arguments to the pipeline."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import patsy

from molarstats.deferred import sm_families
from molarstats.design.formula.bars import Formula, parse_model
from molarstats.design.formula.build import Call, design_from_formula
from molarstats.design.formula.habits import naming_odd_columns
from molarstats.design.frames import as_frame
from molarstats.design.groupings import grouping_name
from molarstats.design.matrices import design_from_arrays
from molarstats.design.newdata import read_clusters
from molarstats.design.response import Family, check_family, is_gaussian_identity
from molarstats.design.schema import GroupedDesign, Schema
from molarstats.errors import MolarError, check_choice, suggests_keywords
from molarstats.estimation.comparison import Entrant, comparison_table, distinct_names
from molarstats.estimation.methods import MethodName
from molarstats.estimation.options import Options, check_options
from molarstats.estimation.pipeline import Estimation, estimate
from molarstats.estimation.sampled import estimate_sample
from molarstats.groupfit.source import MemorySource, RowSource
from molarstats.partitioned.census import take_census
from molarstats.partitioned.source import PartitionSource
from molarstats.results.results import MOLARResults
from molarstats.survey.partitions import read_partitions
from molarstats.survey.parts import Sample
from molarstats.survey.plan import Survey
from molarstats.survey.reading import read_sample

Missing = Literal["drop", "raise"]
PerGroup: TypeAlias = Mapping[Hashable, float] | pd.Series | Sequence[float] | np.ndarray
Imputations: TypeAlias = Mapping[str, Sequence[str]] | Sequence[Any]


class MOLAR:
    """The same regression in many groups, from arrays. For formulas see `ols` and `glm`.

    Parameters
    ----------
    endog : array of shape (n,)
        The response; for the Binomial family also (n, 2), successes and failures.
    exog : array or frame of shape (n, d)
        The design. No intercept is added; a constant column is taken to be one.
    groups : array of shape (n,)
        Each row's group.
    family : statsmodels family, optional
        By default least squares.
    weights, var_weights, freq_weights, offset, exposure : array of shape (n,), optional
        As in statsmodels. `weights` and `var_weights` are both inverse variances.
    missing : {"drop", "raise"}
        What to do with incomplete rows. Dropped rows are counted in the summary.
    memory_limit : float, optional
        Refuse a model that needs more bytes than this; by default three quarters of the machine's.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import molarstats as ms
    >>> truth = ms.simulate.regression(n_groups=20, n_rows=50, n_terms=8, sparsity=1, seed=0)
    >>> model = ms.MOLAR(truth.endog, sm.add_constant(truth.exog), truth.groups)
    >>> model.fit().params.shape
    (20, 9)
    """

    _memory_limit: float | None = None

    @suggests_keywords
    def __init__(
        self,
        endog: Any,
        exog: Any,
        groups: Any,
        family: Family | None = None,
        *,
        weights: Any = None,
        var_weights: Any = None,
        freq_weights: Any = None,
        offset: Any = None,
        exposure: Any = None,
        missing: Missing = "drop",
        memory_limit: float | None = None,
    ) -> None:
        family = None if family is None else check_family(family)
        if family is None and freq_weights is not None:
            family = sm_families.Gaussian()  # in statsmodels, frequencies belong to GLMs
        arguments = {"weights": weights, "var_weights": var_weights, "freq_weights": freq_weights}
        arguments |= {"offset": offset, "exposure": exposure}
        design = design_from_arrays(endog, exog, groups, family, arguments, missing, memory_limit)
        self._hold(design)
        self._memory_limit = memory_limit

    def _hold(self, design: GroupedDesign) -> None:
        self._design: GroupedDesign | None = design
        self._schema: Schema = design.schema

    def _source(self, clusters: Any = None, progress: bool | None = None) -> RowSource:
        assert self._design is not None
        rows = self._design.rows
        if clusters is not None:
            rows = replace(rows, clusters=read_clusters(self._design, clusters))
        return MemorySource(rows, len(self._schema.labels), self._schema.family)

    def _estimate(self, options: Options, clusters: Any) -> Estimation:
        source = self._source(clusters, options.settings.progress)
        return estimate(self._schema, source, options, self._design)

    def __repr__(self) -> str:
        what = self._schema.formula or f"{len(self._schema.columns):,} columns"
        return f"<MOLAR: {what}, in {len(self._schema.labels):,} groups>"

    @property
    def exog_names(self) -> list[str]:
        """The names of the design's columns."""
        return list(self._schema.columns)

    @property
    def endog_names(self) -> str:
        """The name of the response."""
        return self._schema.response_name

    @property
    def group_labels(self) -> pd.Index:
        """The groups, in the order that results and per-group arrays use."""
        return self._schema.labels.copy()

    @suggests_keywords
    def fit(
        self,
        method: MethodName = "molar",
        threshold: float | Literal["auto", "cv"] | PerGroup = "auto",
        *,
        fusion_weights: Literal["size", "precision", "equal"] | PerGroup = "size",
        penalty: float | Literal["theory", "cv"] = "theory",
        trim: float | None = None,
        deviation_bound: float | None = None,
        variation: Literal["auto", "level", "diagonal", "full"] | None = None,
        varying: Sequence[str] | None = None,
        reml: bool | None = None,
        scale: float | Literal["X2", "dev"] | PerGroup | None = None,
        cov_type: Literal["nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"] = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        maxiter: int = 100,
        seed: int = 0,
        progress: bool | None = None,
    ) -> MOLARResults:
        r"""Fit every group, then share what the groups have in common.

        Parameters
        ----------
        method : str
            How to share.

            - ``"molar"``: groups vary normally around shared coefficients, and a cell (one group's
              coefficient for one term) that is too far out for that keeps its own value.
            - ``"adaptive"``: the same model, but a doubtful cell is shrunk part of the way, by its
              probability of standing out.
            - ``"mixed"``: the plain mixed model, as in lme4. No cell stands out, and all groups
              have the same residual variance.
            - ``"hard"``, ``"soft"``: the paper's estimator, a weighted median and a threshold.
            - ``"lasso"``: lasso debiasing, for more terms than rows.
            - Baselines: ``"individual"`` (each group alone), ``"pooled"`` (one fit for all),
              ``"individual_lasso"`` and ``"trimmed"``.
        threshold : float, "auto", "cv", or one value per group
            The constant c under Notes. ``"auto"`` is 1 for ``hard`` and ``soft``, and is chosen
            by an information criterion for ``molar``. ``"cv"`` cross-validates it.
        fusion_weights : {"size", "precision", "equal"} or one value per group
            Votes in the median: rows over dispersion, each cell's precision, or as given.
        penalty : float, "theory" or "cv"
            For lasso methods, the constant c in :math:`c \sigma_m \sqrt{\ln d / n_m}`, on
            standardised columns. ``"theory"`` is :math:`\sqrt 2`.
        trim : float, optional
            For ``trimmed``, the share of groups cut from each end; 0.2 by default.
        deviation_bound : float, optional
            For ``lasso``, a bound on the Euclidean norm of each group's standardised deviation in
            the l1 program. Needs the extra ``conic``.
        variation : {"auto", "level", "diagonal", "full"}, optional
            For ``molar``, ``adaptive`` and ``mixed``: the ordinary, normally distributed
            differences between groups, which `MOLARResults.variance_components` reports.

            - ``"level"``: only in their level, like lme4's ``(1 | g)``.
            - ``"diagonal"``: in every term, independently: ``(x || g)`` on centred columns.
            - ``"full"``: in every term, with correlations, like ``(x | g)``.
            - ``"auto"``: ``molar`` and ``adaptive`` let the data choose. ``mixed`` takes ``"full"``
              if groups outnumber its parameters and at most 24 terms vary, else ``"diagonal"``.

            By default ``"auto"``; but ``"level"`` if `threshold` is a number or ``"cv"``. Whatever
            the choice, ``molar`` and ``adaptive`` also let single cells stand out.
        varying : list of str, optional
            Only these terms, and the level, may differ between groups, whether normally or by
            standing out. Every other term has one coefficient for all groups. A factor or spline
            can be named as a whole. By default all terms may differ.
        reml : bool, optional
            For ``mixed``, estimate the variances by restricted maximum likelihood, which allows for
            the shared coefficients having been estimated. By default only for least squares.
        scale : "X2", "dev", float, or one value per group, optional
            Estimate each group's dispersion from Pearson's statistic or the deviance, or give the
            known noise variance. By default 1 for the Binomial, Poisson and NegativeBinomial
            families, and ``"X2"`` otherwise.
        cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster"}
            Each group's covariance, as in statsmodels, where all four HC types equal HC0 in a GLM.
        cov_kwds : dict, optional
            ``{"groups": column name or array}`` for clusters, which are taken within groups.
        maxiter : int
            The limit on iterations. A fit that reaches it warns.
        seed : int
            For the folds of cross-validation; nothing else is random.
        progress : bool, optional
            Show progress bars. By default only for long fits in a terminal or notebook.

        Returns
        -------
        MOLARResults

        Notes
        -----
        With d terms, n_m of the N rows in group m, own estimate b and its standard error se,
        a cell deviates from the weighted median when

        .. math:: |b - \mathrm{median}| > c \, \sqrt{\ln \min(N / n_m, d)} \; se.

        Where slopes have random effects, se includes their standard deviation.

        Examples
        --------
        >>> import statsmodels.api as sm
        >>> import molarstats as ms
        >>> data = sm.datasets.grunfeld.load_pandas().data
        >>> model = ms.ols("invest ~ value + capital", data, "firm")
        >>> model.fit().shared_params[["value", "capital"]].round(1).to_dict()
        {'value': 0.1, 'capital': 0.2}

        A mixed model in which firms differ in their level and in the slope of capital alone:

        >>> mixed = model.fit("mixed", variation="full", varying=["capital"])
        >>> mixed.params.round(6).nunique().to_dict()
        {'Intercept': 11, 'value': 1, 'capital': 11}
        """
        options = check_options(
            self._schema.labels, method, threshold=threshold, fusion_weights=fusion_weights,
            penalty=penalty, trim=trim, deviation_bound=deviation_bound, scale=scale,
            variation=variation, varying=varying, reml=reml, memory_limit=self._memory_limit,
            cov_type=cov_type, cov_kwds=cov_kwds, maxiter=maxiter, seed=seed, progress=progress,
        )  # fmt: skip
        return MOLARResults(self._estimate(options, cov_kwds["groups"] if cov_kwds else None))


@suggests_keywords
def ols(
    formula: str,
    data: Any,
    groups: Any = None,
    *,
    weights: Any = None,
    offset: Any = None,
    ar1: str | None = None,
    survey: Survey | None = None,
    imputations: Imputations | None = None,
    subset: Any = None,
    missing: Missing = "drop",
    memory_limit: float | None = None,
    eval_env: int | Mapping[str, Any] = 0,
) -> MOLAR:
    """Set up the same linear regression in every group.

    Parameters
    ----------
    formula : str
        A patsy formula. It is Python code, and sees the caller's variables. Random effects are in
        lme4's notation: ``(1 | g)``, ``(x | g)``, ``(x || g)``, ``(0 + x | g)``, ``(1 | a/b)`` and
        ``(1 | a:b)``, for any number of groupings.
    data : frame
        A pandas, polars or Dask frame, an Arrow table, or a dict of columns. It is not changed.
    groups : column name, list of column names, or array, optional
        Each row's group in the main grouping, the one that has own fits and `params`. By default
        the grouping of the first bar, or the outer one of ``a/b``.
    weights : column name or array, optional
        Inverse variances, as in weighted least squares. Rows of weight zero are dropped.
        Sampling weights belong in `survey`.
    offset : column name or array, optional
        A known part of the mean: a term whose coefficient is 1.
    ar1 : column name, optional
        Times, as numbers, dates or periods. Two residuals of a series then have the correlation rho
        to the power of their distance in time. A series is a level of the innermost grouping that
        is nested in the main one, or else a main group.
    survey : Survey, optional
        How the rows were sampled. Each group is a domain of that design, and gets its errors.
    imputations : dict, or list of frames, optional
        For plausible values, a formula's variable and its columns: ``{"math": ["pv1", "pv2"]}``.
        Or completed copies of `data`, with the same rows. Combined by Rubin's rules in each group.
    subset : boolean mask, boolean column's name, or index labels, optional
        The rows to use.
    missing : {"drop", "raise"}
        What to do with incomplete rows. Dropped rows are counted in the summary.
    memory_limit : float, optional
        Refuse a model that needs more bytes than this; by default three quarters of the machine's.
    eval_env : int or dict
        Where the formula's other names come from: so many frames above the caller, or a dict.

    Returns
    -------
    MOLAR

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import molarstats as ms
    >>> data = sm.datasets.grunfeld.load_pandas().data
    >>> model = ms.ols("invest ~ value + capital", data, groups="firm")
    >>> model.exog_names, len(model.group_labels)
    (['Intercept', 'value', 'capital'], 11)
    >>> model.fit().params.loc["IBM", ["value", "capital"]].round(1).to_dict()
    {'value': 0.1, 'capital': 0.2}
    """
    arguments, caller = {"weights": weights, "offset": offset}, _namespace(eval_env)
    call = Call(formula, groups, None, arguments, caller, subset, missing, memory_limit)
    return _from_formula(call, data, survey, imputations, ar1)


@suggests_keywords
def glm(
    formula: str,
    data: Any,
    groups: Any = None,
    family: Family | None = None,
    *,
    offset: Any = None,
    exposure: Any = None,
    freq_weights: Any = None,
    var_weights: Any = None,
    ar1: str | None = None,
    survey: Survey | None = None,
    imputations: Imputations | None = None,
    subset: Any = None,
    missing: Missing = "drop",
    memory_limit: float | None = None,
    eval_env: int | Mapping[str, Any] = 0,
) -> MOLAR:
    """Set up the same generalised linear model in every group.

    Parameters
    ----------
    formula : str
        A patsy formula. A boolean or two-level response is modelled as True, or as its second
        level. Binomial counts are written ``"successes + failures ~ ..."``.
    data, groups
        As in `ols`.
    family : statsmodels family, optional
        Such as ``sm.families.Poisson()``, with any link. By default Gaussian.
    offset, exposure, freq_weights, var_weights : column name or array, optional
        As in statsmodels.
    ar1 : column name, optional
        As in `ols`, for the Gaussian family with the identity link.
    survey, imputations, subset, missing, memory_limit, eval_env
        As in `ols`.

    Returns
    -------
    MOLAR

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> import molarstats as ms
    >>> data = sm.datasets.anes96.load_pandas().data.query("educ > 2")
    >>> result = ms.glm("vote ~ selfLR", data, "educ", sm.families.Binomial()).fit()
    >>> round(result.shared_table(exponentiate=True).estimate["selfLR"])  # an odds ratio
    4
    """
    family = check_family(sm_families.Gaussian() if family is None else family)
    arguments = {"offset": offset, "exposure": exposure}
    arguments |= {"freq_weights": freq_weights, "var_weights": var_weights}
    caller = _namespace(eval_env)
    call = Call(formula, groups, family, arguments, caller, subset, missing, memory_limit)
    return _from_formula(call, data, survey, imputations, ar1)


@suggests_keywords
def compare(
    model: MOLAR | Sequence[MOLAR] | Mapping[Any, MOLAR],
    methods: Sequence[MethodName] | Mapping[str, Mapping[str, Any]] = (
        "individual", "pooled", "molar", "adaptive",
    ),
    *,
    folds: int = 5,
    hold_out: Literal["rows", "clusters", "groups"] | None = None,
    clusters: Any = None,
    scale: float | Literal["X2", "dev"] | PerGroup | None = None,
    seed: int = 0,
    progress: bool | None = None,
) -> pd.DataFrame:  # fmt: skip
    """See which method, and which model, predicts your data best, by cross-validation.

    Parameters
    ----------
    model : MOLAR, or a list or dict of them
        With its rows in memory. Several must have the same rows, response, groups and weights.
    methods : list of str, or dict
        Method names, or names of your choice mapped to tuning arguments of `MOLAR.fit`, as in
        ``{"soft 0.5": {"method": "soft", "threshold": 0.5}}``.
    folds : int
    hold_out : {"rows", "clusters", "groups"}, optional
        Each fold takes a share of every group's rows, or of its clusters; or whole groups, which
        are predicted from the shared coefficients. By default rows, or clusters if they are given.
    clusters : column name or array, optional
        They are taken within groups. A group's only cluster, or only row, is never held out.
    scale : optional
        As in `MOLAR.fit`, for all methods.
    seed : int
        For the folds.
    progress : bool, optional
        Show a progress bar. By default only for long runs in a terminal or notebook.

    Returns
    -------
    DataFrame
        By method, or by model and method: ``loss``, the mean held-out squared error or deviance
        (minus twice the log likelihood, if families for counts differ); its ``std_error``;
        ``excess`` over the best row; and ``excess_std_error``, which is paired by what is held out
        and is the one to judge differences by.

    Examples
    --------
    >>> import molarstats as ms
    >>> data = ms.simulate.regression(20, 30, 2, 0, seed=0).data
    >>> models = [ms.ols(formula, data, "group") for formula in ("y ~ x1", "y ~ x1 + x2")]
    >>> ms.compare(models, ["molar"], hold_out="groups").loss.idxmin()
    ('y ~ x1 + x2', 'molar')
    """
    hold_out = hold_out or ("rows" if clusters is None else "clusters")
    check_choice("hold_out", hold_out, ("rows", "clusters", "groups"))
    if (hold_out == "clusters") == (clusters is None):
        raise MolarError(
            "hold_out='clusters' and clusters=<column name or array> go together. Give both, or "
            "neither."
        )
    is_one = not isinstance(model, Mapping | list | tuple)
    models = list(model.values()) if isinstance(model, Mapping) else [model] if is_one else model
    entrants = [_entrant(each, clusters) for each in models or [None]]  # type: ignore[union-attr]
    keys = model if isinstance(model, Mapping) else distinct_names([e.schema for e in entrants])
    names: Sequence[str] = [methods] if isinstance(methods, str) else list(methods)
    named = methods if isinstance(methods, Mapping) else {name: {"method": name} for name in names}
    common = {"scale": scale, "seed": seed, "progress": progress}
    table = comparison_table(dict(zip(keys, entrants, strict=True)), named, hold_out, folds, common)
    return table.droplevel("model") if is_one else table


def _entrant(model: Any, clusters: Any) -> Entrant:
    source = model._source(clusters) if isinstance(model, MOLAR) else None
    if not isinstance(source, MemorySource):
        raise MolarError("compare takes a model with its rows in memory, before .fit().")
    return Entrant(model._schema, source, model._design.positions, model._memory_limit)


def _namespace(eval_env: int | Mapping[str, Any]) -> Mapping[str, Any]:
    if isinstance(eval_env, Mapping):
        return eval_env
    # Above this frame are ols or glm, its keyword check, and then the caller.
    return patsy.EvalEnvironment.capture(eval_env, reference=3).namespace


def _from_formula(
    call: Call, data: Any, survey: Any = None, imputations: Any = None, ar1: Any = None
) -> MOLAR:
    is_partitioned = type(data).__module__.startswith(("dask.", "dask_expr."))
    is_sampled = survey is not None or imputations is not None
    if not is_partitioned and not (is_sampled and data is None):
        data = as_frame(data)
    text: Any = call.formula
    with naming_odd_columns(text, getattr(data, "columns", ())):
        formula = parse_model(text, call.groups, data)
    if _is_column_in_a_bar(call.groups, formula, data):
        formula = replace(formula, main=(call.groups.name,))
        call = replace(call, groups=formula.main)
    if call.groups is None:
        call = replace(call, groups=formula.main)
    call = replace(call, formula=formula, survey=survey, imputations=imputations)
    if ar1 is not None:
        _check_ar1(ar1, call, is_partitioned, is_sampled)
    if is_sampled:
        _check_bars_of_sample(formula)
        return _SampledMOLAR((read_partitions if is_partitioned else read_sample)(call, data))
    if is_partitioned:
        model: MOLAR = _PartitionedMOLAR(call, data)
    else:
        model = MOLAR.__new__(MOLAR)
        model._hold(design_from_formula(call, data, ar1))
    model._memory_limit = call.memory_limit
    return model


def _is_column_in_a_bar(groups: Any, formula: Formula, frame: Any) -> bool:
    """Whether `groups` is data["g"], beside a bar on g."""
    is_named = isinstance(groups, pd.Series) and (groups.name,) in formula.bars
    return is_named and isinstance(frame, pd.DataFrame) and groups.equals(frame.get(groups.name))


def _check_ar1(ar1: Any, call: Call, is_partitioned: bool, is_sampled: bool) -> None:
    clustered = "fit with cov_type='cluster', with each series as a cluster"
    if not isinstance(ar1, str | int) or isinstance(ar1, bool):
        raise MolarError("ar1 must be the name of the column that holds the times, as ar1='year'.")
    if not is_gaussian_identity(call.family):
        raise MolarError(
            "ar1 is for linear models. In a GLM, give each series a random trend, as in "
            f"({ar1} | series), or {clustered}."
        )
    if is_sampled:
        raise MolarError(
            "ar1 cannot be used with survey= or imputations=. Make each series a cluster, as in "
            "survey=Survey(clusters=...), which allows for any correlation within it."
        )
    if is_partitioned:
        raise MolarError(
            "ar1 needs each series whole, so it cannot take a Dask frame. Pass data.compute(), "
            f"or {clustered}."
        )
    if call.arguments.get("freq_weights") is not None:
        raise MolarError(
            "ar1 cannot be used with freq_weights, which would put several rows at one time. If "
            "a row is the mean of several, give their number as var_weights."
        )


def _check_bars_of_sample(formula: Formula) -> None:
    if formula.further:
        raise MolarError(
            f"survey= and imputations= take one grouping, but the formula has a further one, "
            f"{grouping_name(formula.further[0])!r}. Remove its bar. If it lies within groups, "
            "give it as survey=Survey(clusters=...); if it crosses them, enter it as C(name)."
        )
    for term in formula.right:
        if term.factors and term not in formula.shared:
            raise MolarError(
                f"With survey= or imputations=, a term in a bar must be a shared term too. Add "
                f"{term.name()} to the formula."
            )


class _SampledMOLAR(MOLAR):
    """A model of a survey, or of imputed data."""

    def __init__(self, sample: Sample) -> None:
        self._design, self._schema, self._sample = None, sample.layout.schema, sample

    def _estimate(self, options: Options, clusters: Any) -> Estimation:
        return estimate_sample(self._sample, options, clusters)

    def _source(self, clusters: Any = None, progress: bool | None = None) -> RowSource:
        raise MolarError(
            "compare holds out single rows or clusters, without regard to a survey's design or to "
            "imputations. Compare the methods on a model without survey= and imputations=."
        )


class _PartitionedMOLAR(MOLAR):
    """A model whose rows stay in the partitions of a Dask frame."""

    def __init__(self, call: Call, data: Any) -> None:
        self._design = None
        self._schema, self._data = take_census(call, data)

    def _source(self, clusters: Any = None, progress: bool | None = None) -> RowSource:
        return PartitionSource(self._schema, self._data, clusters, progress)
