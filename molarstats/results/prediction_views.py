"""The part of the results class that predicts with intervals."""

from typing import Any

from molarstats.design import newdata
from molarstats.errors import suggests_keywords
from molarstats.estimation.pipeline import Estimation
from molarstats.results.postestimation import prediction, row_weights


class PredictionViews:
    _estimation: Estimation

    @suggests_keywords
    def get_prediction(
        self,
        data: Any = None,
        *,
        groups: Any = None,
        offset: Any = None,
        exposure: Any = None,
        weights: Any = None,
        trials: Any = None,
    ) -> prediction.Prediction:
        """Predict with standard errors and intervals.

        Parameters
        ----------
        data, groups, offset, exposure
            As in `predict`. A new group's interval includes the variation between groups.
        weights, trials : column name, array or single value, optional
            The variance weights and binomial trials of new observations. By default they are read
            from the model's columns; rows without those get their group's mean, with a warning.

        Returns
        -------
        Prediction

        Examples
        --------
        >>> import numpy as np
        >>> import statsmodels.api as sm
        >>> import molarstats as ms
        >>> data = {"g": np.arange(900) % 9, "y": np.random.default_rng(0).poisson(5, 900)}
        >>> result = ms.glm("y ~ 1", data, "g", sm.families.Poisson()).fit()
        >>> result.get_prediction({"g": 3}).conf_int(obs=True)
           lower  upper
        0    1.0   10.0
        """
        estimation, purpose = self._estimation, "get_prediction() without data"
        if data is None and groups is None and offset is None and exposure is None:
            new = prediction.training_rows(estimation, purpose)
            fitted = row_weights.of_fitted_rows(estimation.rows(purpose), new, weights, trials)
            return prediction.predict_with_errors(estimation, new, fitted)
        new = newdata.rows_to_predict(estimation.schema, data, groups, offset, exposure)
        found = row_weights.of_new_rows(estimation.schema, data, new, weights, trials)
        return prediction.predict_with_errors(estimation, new, found)
