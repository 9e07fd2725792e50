"""The same regression in many groups: share what is common, keep what differs."""

from molarstats import bandit, errors, simulate
from molarstats.counts import negativebinomial
from molarstats.errors import MissingExtraError, MolarError, MolarWarning
from molarstats.model import MOLAR, compare, glm, ols
from molarstats.results.postestimation.anova import anova
from molarstats.results.postestimation.prediction import Prediction
from molarstats.results.report.maketables import latex_table
from molarstats.results.report.render import Summary
from molarstats.results.results import MOLARResults, load
from molarstats.sites import FusedResults, from_estimates, from_fits
from molarstats.survey.plan import Survey

__version__ = "0.3.0"

__all__ = [
    "MOLAR",
    "ConvergenceWarning",
    "FusedResults",
    "MOLARResults",
    "MissingExtraError",
    "MolarError",
    "MolarWarning",
    "Prediction",
    "Summary",
    "Survey",
    "anova",
    "bandit",
    "compare",
    "from_estimates",
    "from_fits",
    "glm",
    "latex_table",
    "load",
    "negativebinomial",
    "ols",
    "simulate",
]


def __getattr__(name: str) -> type[Warning]:
    if name != "ConvergenceWarning":  # it derives from statsmodels', which is slow to import
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return errors.ConvergenceWarning
