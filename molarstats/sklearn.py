"""scikit-learn estimators. They need the extra ``sklearn``."""

import re
from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from molarstats.arrays import Floats
from molarstats.design.formula.bars import parse_model
from molarstats.design.frames import as_frame, as_numbers, get_column
from molarstats.design.limits import Size, check_size
from molarstats.design.response import Family
from molarstats.errors import MolarError, count, import_extra, quote
from molarstats.model import MOLAR, glm, ols

import_extra("sklearn", "sklearn", "molarstats.sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d  # noqa: E402

__all__ = ["MOLARClassifier", "MOLARRegressor"]

_RESPONSE = "_response"
# The models' errors name their own arguments. These are the patterns, and what to say here.
_REWORDINGS = {
    r"Fill or remove them, or pass missing='drop'": "Remove those rows, or impute them first",
    r"Mend them, or replace them with NaN.*": "Mend or remove those rows.",
    r"(of exog must hold numbers.*) Convert it.*": (
        r"\1 Name it in formula=, which makes it a factor, or encode it with OneHotEncoder."
    ),
    r"Take it out of the formula, and pass its column as offset=.*": (
        "These estimators take no offset. Enter it as a term, or use molarstats.glm."
    ),
    r"Name them, or join them.*": "Name them, or leave out formula= to use them all.",
    r", or (give counts as|fit with cov_type=).*": ".",
    r" To go ahead anyway, raise memory_limit=.*": "",
    rf"{_RESPONSE} ~ |, '{_RESPONSE}'": "",
    rf"\b(endog|{_RESPONSE})\b": "y",
    r"\bexog\b": "X",
}


@contextmanager
def _advice_for_estimators() -> Iterator[None]:
    try:
        yield
    except MolarError as error:
        message = str(error)
        for pattern, replacement in _REWORDINGS.items():
            message = re.sub(pattern, replacement, message)
        error.args = (message,)
        raise


class _Estimator(BaseEstimator):
    ar1: Hashable | None = None  # for estimators that were pickled without it

    def __init__(
        self,
        groups: Hashable | list[Hashable] | None = None,
        formula: str | None = None,
        *,
        family: Family | None = None,
        method: str = "molar",
        threshold: Any = "auto",
        penalty: Any = "theory",
        variation: str | None = None,
        varying: list[str] | None = None,
        maxiter: int = 100,
        ar1: Hashable | None = None,
    ) -> None:
        self.groups = groups
        self.formula = formula
        self.family = family
        self.method = method
        self.threshold = threshold
        self.penalty = penalty
        self.variation = variation
        self.varying = varying
        self.maxiter = maxiter
        self.ar1 = ar1

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    @_advice_for_estimators()
    def _fit(self, X: Any, y: Floats, sample_weight: Any, family: Family | None) -> Self:
        frame, is_named = _table(X)
        if len(y) != len(frame):
            raise MolarError(f"X has {count(len(frame), 'row')} and y has {len(y):,}. Match them.")
        if len(frame) == 1:
            raise MolarError("X has 1 sample, which leaves nothing to fit. Pass more rows.")
        self.n_features_in_ = frame.shape[1]
        self._columns = list(frame.columns)
        self.__dict__.pop("feature_names_in_", None)
        if is_named:
            self.feature_names_in_ = np.asarray(frame.columns, dtype=object)
        model = self._model(frame, y, sample_weight, family)
        names = ("method", "threshold", "penalty", "variation", "varying", "maxiter")
        self.result_ = model.fit(**{name: getattr(self, name) for name in names}, progress=False)
        return self

    def _model(
        self, frame: pd.DataFrame, y: Floats, sample_weight: Any, family: Family | None
    ) -> MOLAR:
        options: dict[str, Any] = {"missing": "raise"}
        if sample_weight is not None:
            weights = _weights(sample_weight, len(frame))
            # Under AR(1) no two rows of a series have the same time, so none can be repeated.
            are_repeats = self.ar1 is None and (weights == np.round(weights)).all()
            inverse_variances = "weights" if family is None else "var_weights"
            options["freq_weights" if are_repeats else inverse_variances] = weights
        if family is not None or "freq_weights" in options:
            options["family"] = family
        if self.formula is None:
            if self.ar1 is not None:
                raise MolarError("ar1 needs formula=, to say whether time is also a predictor.")
            return MOLAR(y, self._exog(frame), self._groups(frame), **options)
        if self.ar1 is not None:
            options["ar1"] = self._column_name(self.ar1, "ar1")
        options["eval_env"] = {"np": np, "pd": pd}
        formula = f"{_RESPONSE} ~ {self._right_side()}"
        groups = self._groups(frame)
        if parse_model(formula, self._group_names(), frame).bars:
            groups = self._group_names() or None  # bars know a grouping by its name
        build = glm if "family" in options else ols
        model = build(formula, frame.assign(**{_RESPONSE: y}), groups, **options)
        if "freq_weights" not in options or not _learns_from_rows(model):
            return model
        check_size(Size(int(weights.sum()), 1), len(model.exog_names) + frame.shape[1])
        rows = np.repeat(np.arange(len(frame)), weights.astype(int))
        return self._model(frame.iloc[rows], y[rows], None, family)

    @_advice_for_estimators()
    def _predict(self, X: Any, which: Any) -> Floats:
        check_is_fitted(self, "result_")
        frame, is_named = _table(X)
        if is_named and hasattr(self, "feature_names_in_"):
            frame = pd.concat([get_column(frame, n, "predict") for n in self._columns], axis=1)
        elif frame.shape[1] != self.n_features_in_:
            raise MolarError(
                f"X has {frame.shape[1]} features, but {type(self).__name__} is expecting "
                f"{self.n_features_in_} features as input. Pass the columns that it was fitted on."
            )
        frame = frame.set_axis(self._columns, axis=1)
        rows = self._exog(frame) if self.formula is None else frame
        groups = None if self.result_._estimation.schema.group_columns else self._groups(frame)
        values = self.result_.predict(rows, which, groups=groups).to_numpy(copy=True)
        if np.isnan(values).any():
            raise MolarError(
                f"{count(np.isnan(values).sum(), 'row')} of X cannot be predicted, for a missing "
                "value (NaN) or a combination that no training row had. Impute or remove them."
            )
        return values

    def _group_names(self) -> list[Hashable]:
        given = [] if self.groups is None else self.groups
        listed = given if isinstance(given, list | tuple) else [given]
        return [self._column_name(name, "groups") for name in listed]

    def _column_name(self, name: Any, argument: str) -> Hashable:
        if isinstance(name, Integral) and -len(self._columns) <= int(name) < len(self._columns):
            return self._columns[int(name)]
        if not isinstance(name, Hashable) or name not in self._columns:
            raise MolarError(
                f"{argument} must name a column of X, or give its position; {quote(name)} does "
                "neither. In a Pipeline, earlier steps must pass that column through, and "
                "keep its name with set_output(transform='pandas')."
            )
        return name

    def _groups(self, frame: pd.DataFrame) -> Any:
        names = self._group_names()
        if not names:
            return np.zeros(len(frame), dtype=int)
        return frame[names if len(names) > 1 else names[0]]

    def _exog(self, frame: pd.DataFrame) -> pd.DataFrame:
        exog = frame.drop(columns=self._group_names())
        if "Intercept" not in exog:
            exog.insert(0, "Intercept", 1.0)
        return exog

    def _right_side(self) -> str:
        left, tilde, right = str(self.formula).partition("~")
        if tilde and left.strip() and not left.strip().isidentifier():
            raise MolarError(
                f"The response is y, so the formula cannot compute {quote(left.strip())}. Give "
                "only its right side, and transform y first."
            )
        return right if tilde else left


class MOLARRegressor(RegressorMixin, _Estimator):
    """The same regression in many groups, as a scikit-learn regressor.

    The group is a column of ``X``, so it travels with the rows through splits and pipelines. A
    group that was not in the fit gets the shared coefficients, with a warning.

    Parameters
    ----------
    groups : str, int or list of these
        The name or position of the group column. Without it, the grouping of the formula's first
        bar; without either, all rows are one group.
    formula : str, optional
        The right side of a formula, which may use ``np``, ``pd`` and lme4's bars, as in
        ``"x + (x | subject) + (1 | item)"``. By default an intercept and every other column. The
        columns of an array are named ``x0``, ``x1``, and so on.
    family : statsmodels family, optional
        By default least squares.
    method, threshold, penalty, variation, varying, maxiter
        As in `MOLAR.fit`.
    ar1 : str or int, optional
        The name or position of a column of times, as in `molarstats.ols`. It needs `formula`.

    Attributes
    ----------
    result_ : MOLARResults
    n_features_in_, feature_names_in_
        As in scikit-learn; the group column counts.

    Examples
    --------
    >>> import molarstats as ms
    >>> from molarstats.sklearn import MOLARRegressor
    >>> data = ms.simulate.regression(20, 30, 2, 0, seed=0).data
    >>> X = data[["group", "x1", "x2"]]
    >>> MOLARRegressor(groups="group").fit(X, data.y).predict(X).shape
    (600,)
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the rows of `X` to `y`.

        If every `sample_weight` is a whole number, a row counts as so many rows. Otherwise, and
        with `ar1`, the weights are inverse variances.

        Examples
        --------
        >>> import molarstats as ms
        >>> from molarstats.sklearn import MOLARRegressor
        >>> data = ms.simulate.regression(10, 200, 2, 0, seed=0).data
        >>> X = data[["group", "x1", "x2"]]
        >>> MOLARRegressor(groups="group").fit(X, data.y).result_.params.shape
        (10, 3)
        """
        return self._fit(X, _response(y), sample_weight, self.family)

    def predict(self, X: Any) -> Floats:
        """The expected response of each row.

        Examples
        --------
        >>> import molarstats as ms
        >>> from molarstats.sklearn import MOLARRegressor
        >>> data = ms.simulate.regression(10, 200, 2, 0, seed=0).data
        >>> X = data[["group", "x1", "x2"]]
        >>> MOLARRegressor(groups="group").fit(X, data.y).predict(X.head(3)).round(1).tolist()
        [-0.7, 0.6, 0.2]
        """
        return self._predict(X, "mean")


class MOLARClassifier(ClassifierMixin, _Estimator):
    """The same logistic regression in many groups, as a scikit-learn classifier of two classes.

    Parameters
    ----------
    groups, formula, method, threshold, penalty, variation, varying, maxiter
        As in `MOLARRegressor`.
    family : statsmodels Binomial family, optional
        For a link other than the logit.

    Attributes
    ----------
    classes_ : array of shape (2,)
    result_ : MOLARResults
        A model of the second class.

    Examples
    --------
    >>> import molarstats as ms
    >>> from molarstats.sklearn import MOLARClassifier
    >>> data = ms.simulate.regression(10, 200, 2, 0, seed=0).data
    >>> X = data[["group", "x1"]]
    >>> MOLARClassifier(groups="group").fit(X, data.y > 0).predict_proba(X).shape
    (2000, 2)
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the rows of `X` to the labels `y`.

        If every `sample_weight` is a whole number, a row counts as so many rows. Otherwise the
        weights multiply the rows' log-likelihoods, as statsmodels' ``var_weights`` do.

        Examples
        --------
        >>> import molarstats as ms
        >>> from molarstats.sklearn import MOLARClassifier
        >>> data = ms.simulate.regression(10, 200, 2, 0, seed=0).data
        >>> X = data[["group", "x1"]]
        >>> MOLARClassifier(groups="group").fit(X, data.y > 0).classes_.tolist()
        [False, True]
        """
        y = _response(y)
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        if len(classes) != 2:
            raise MolarError(
                f"Only binary classification is supported. y has {len(classes)} class"
                f"{'es' * (len(classes) > 1)}; for more than two, use OneVsRestClassifier."
            )
        weights = np.asarray(sample_weight)
        if weights.shape == codes.shape and len(np.unique(codes[weights != 0])) == 1:
            raise MolarError("Only one class has any sample_weight. Give weight to both.")
        family = families.Binomial() if self.family is None else self.family
        if not isinstance(family, families.Binomial):
            raise MolarError("A classifier's family must be Binomial. Use MOLARRegressor.")
        self.classes_ = classes
        return self._fit(X, codes.astype(float), sample_weight, family)

    def predict_proba(self, X: Any) -> Floats:
        """The probability (n, 2) of each of `classes_`.

        Examples
        --------
        >>> import molarstats as ms
        >>> from molarstats.sklearn import MOLARClassifier
        >>> data = ms.simulate.regression(10, 200, 2, 0, seed=0).data
        >>> X = data[["group", "x1"]]
        >>> classifier = MOLARClassifier(groups="group").fit(X, data.y > 0)
        >>> classifier.predict_proba(X.head(1)).round(1).tolist()
        [[0.7, 0.3]]
        """
        second = self._predict(X, "mean")
        return np.column_stack([1 - second, second])

    def predict(self, X: Any) -> np.ndarray:
        """The more probable class of each row.

        Examples
        --------
        >>> import molarstats as ms
        >>> from molarstats.sklearn import MOLARClassifier
        >>> data = ms.simulate.regression(10, 200, 2, 0, seed=0).data
        >>> X = data[["group", "x1"]]
        >>> MOLARClassifier(groups="group").fit(X, data.y > 0).predict(X.head(3)).tolist()
        [False, True, False]
        """
        is_second = self._predict(X, "mean") > 0.5
        return np.asarray(self.classes_[is_second.astype(int)])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def _more_tags(self) -> dict[str, bool]:
        """The same, for scikit-learn before 1.6."""
        return {"binary_only": True}


def _table(X: Any) -> tuple[pd.DataFrame, bool]:
    """Rows are matched by position, as everywhere in scikit-learn."""
    if hasattr(X, "columns"):
        frame = as_frame(X).reset_index(drop=True)
        if all(isinstance(name, str) for name in frame.columns):
            return frame, True
    else:
        X = X.toarray() if hasattr(X, "toarray") else X  # as from a OneHotEncoder
        is_text = np.asarray(X).dtype.kind in "OUS"
        frame = pd.DataFrame(np.asarray(X, dtype=object) if is_text else check_array(X))
        if is_text and not all(isinstance(cell, Hashable) for cell in frame.to_numpy().flat):
            raise TypeError("Each cell of the X argument must be a string or a number.")
    names = [f"x{k}" for k in range(frame.shape[1])]
    return frame.infer_objects().set_axis(names, axis=1), False


def _learns_from_rows(model: MOLAR) -> bool:
    """Whether the formula has knots, centres or summaries, which take no account of weights."""
    assert model._schema.encoder is not None
    expressions = [factor.expression for factor in model._schema.encoder.factors]
    return any(each.passes or each.remembered for each in expressions)


def _weights(sample_weight: Any, n_rows: int) -> Floats:
    given = np.asarray(sample_weight)
    if given.shape not in ((), (n_rows,), (n_rows, 1)):
        raise MolarError(
            f"sample_weight has the shape {given.shape}. Give one for each of {n_rows:,} rows."
        )
    weights = as_numbers(pd.Series(np.resize(given, n_rows)), "sample_weight")
    if not (np.isfinite(weights) & (weights >= 0)).all() or not weights.any():
        raise MolarError("sample_weight must be finite, not negative, and not all zero.")
    return weights


def _response(y: Any) -> np.ndarray:
    if y is None:
        raise MolarError("fit requires y to be passed, but the target y is None.")
    return np.asarray(column_or_1d(y, warn=True))
