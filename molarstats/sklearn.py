"""scikit-learn estimators. They need the extra ``sklearn``."""

from collections.abc import Hashable
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from molarstats.arrays import Floats
from molarstats.design.frames import as_frame, get_column
from molarstats.design.response import Family
from molarstats.errors import MolarError, count, import_extra, quote
from molarstats.model import MOLAR, glm, ols

import_extra("sklearn", "sklearn", "molarstats.sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_array, check_is_fitted, column_or_1d  # noqa: E402

__all__ = ["MOLARClassifier", "MOLARRegressor"]

_RESPONSE = "_response"


class _Estimator(BaseEstimator):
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

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _fit(self, X: Any, y: Floats, sample_weight: Any, family: Family | None) -> Self:
        frame, is_named = _table(X)
        if len(y) != len(frame):
            raise MolarError(f"X has {count(len(frame), 'row')} and y has {len(y):,}. Match them.")
        if len(frame) == 1:
            raise MolarError("X has 1 sample, which leaves nothing to fit. Pass more rows.")
        self.n_features_in_, self._columns = frame.shape[1], list(frame.columns)
        self.__dict__.pop("feature_names_in_", None)
        if is_named:
            self.feature_names_in_ = np.asarray(frame.columns, dtype=object)
        weights = None if sample_weight is None else np.asarray(sample_weight)
        options: dict[str, Any] = {"weights" if family is None else "var_weights": weights}
        options |= {"missing": "raise"} | ({} if family is None else {"family": family})
        groups = self._groups(frame)
        if self.formula is None:
            model = MOLAR(y, self._exog(frame), groups, **options)
        else:
            formula = f"{_RESPONSE} ~ {self._right_side()}"
            options["eval_env"] = {"np": np, "pd": pd}
            build = ols if family is None else glm
            model = build(formula, frame.assign(**{_RESPONSE: y}), groups, **options)
        names = ("method", "threshold", "penalty", "variation", "varying", "maxiter")
        self.result_ = model.fit(**{name: getattr(self, name) for name in names}, progress=False)
        return self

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
        values = self.result_.predict(rows, which, groups=self._groups(frame)).to_numpy(copy=True)
        if np.isnan(values).any():
            raise MolarError(
                f"{count(np.isnan(values).sum(), 'row')} of X cannot be predicted, for a missing "
                "value (NaN) or a combination that no training row had. Impute or remove them."
            )
        return values

    def _group_names(self) -> list[Hashable]:
        given = [] if self.groups is None else self.groups
        names = []
        for name in given if isinstance(given, list | tuple) else [given]:
            if isinstance(name, Integral) and -len(self._columns) <= int(name) < len(self._columns):
                name = self._columns[int(name)]
            if not isinstance(name, Hashable) or name not in self._columns:
                raise MolarError(
                    f"groups must name a column of X, or give its position; {quote(name)} does "
                    "neither. In a Pipeline, earlier steps must pass that column through, and "
                    "keep its name with set_output(transform='pandas')."
                )
            names.append(name)
        return names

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
        The name or position of the group column. Without it all rows are one group.
    formula : str, optional
        The right side of a formula, which may use ``np`` and ``pd``. By default an intercept and
        every other column. The columns of an array are named ``x0``, ``x1``, and so on.
    family : statsmodels family, optional
        By default least squares.
    method, threshold, penalty, variation, varying, maxiter
        As in `MOLAR.fit`.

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
        """Fit the rows of `X` to `y`. A `sample_weight` is an inverse variance.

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
        """Fit the rows of `X` to the labels `y`. A `sample_weight` counts as so many trials.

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


def _response(y: Any) -> np.ndarray:
    if y is None:
        raise MolarError("fit requires y to be passed, but the target y is None.")
    return np.asarray(column_or_1d(y, warn=True))
