"""The part of the results class that predicts with intervals."""

from typing import Any

from molarstats.design import newdata
from molarstats.estimation.pipeline import Estimation
from molarstats.results import prediction


class PredictionViews:
    _estimation: Estimation

    def get_prediction(
        self, data: Any = None, *, groups: Any = None, offset: Any = None, exposure: Any = None
    ) -> prediction.Prediction:
        """Predict with standard errors and intervals.

        Parameters
        ----------
        data, groups, offset, exposure
            As in `predict`. A new group's interval includes the variation between groups.

        Returns
        -------
        Prediction
        """
        if data is None and groups is None and offset is None and exposure is None:
            new = prediction.training_rows(self._estimation, "get_prediction() without data")
        else:
            new = newdata.rows_to_predict(self._estimation.schema, data, groups, offset, exposure)
        return prediction.predict_with_errors(self._estimation, new)
