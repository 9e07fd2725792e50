"""The one warning that is also statsmodels' own. Reach it through `deferred`."""

from statsmodels.tools import sm_exceptions

from molarstats.errors import MolarWarning


class ConvergenceWarning(MolarWarning, sm_exceptions.ConvergenceWarning):
    """An iteration stopped before it converged.

    Examples
    --------
    >>> import warnings
    >>> import statsmodels.api as sm
    >>> import molarstats as ms
    >>> data = sm.datasets.anes96.load_pandas().data.query("educ > 2")
    >>> model = ms.glm("vote ~ selfLR", data, "educ", sm.families.Binomial())
    >>> with warnings.catch_warnings(record=True) as caught:
    ...     warnings.simplefilter("always")
    ...     result = model.fit("individual", maxiter=1)
    >>> result.converged, ms.ConvergenceWarning in [each.category for each in caught]
    (False, True)
    """
