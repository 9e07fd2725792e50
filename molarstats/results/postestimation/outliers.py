"""The outlier test of a fit: its slopes, its levels, and each group's slopes together."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from molarstats.arrays import TINY, Bools, Floats, Ints
from molarstats.estimation.pipeline import Estimation
from molarstats.estimation.terms import for_terms
from molarstats.groupfit.effects import Noise, noise_from
from molarstats.groupfit.moderation import moderated
from molarstats.hierarchy.coordinates import Coordinates
from molarstats.inference.calibration import level_noise
from molarstats.inference.deviations import Estimates, orthonormal, qvalues
from molarstats.inference.levels import LevelEvidence, Slopes, level_row
from molarstats.inference.outliers import Expectation, expectations, joint_test
from molarstats.inference.own import OwnEstimates
from molarstats.linalg.roots import apply, row_squares
from molarstats.results.postestimation.levels import with_sites_df
from molarstats.results.report.tables import level_name

USUAL_FDR = 0.05
UNTESTED = (
    "Nothing could be tested for outliers: that needs three or more groups that can estimate a "
    "term from their own rows. Use fewer terms, or larger groups."
)


@dataclass(frozen=True)
class Tested:
    """One term or the level, in the `groups` (M,) that have an estimate `own` of it."""

    groups: Bools
    own: Estimates
    expectation: Expectation

    @cached_property
    def columns(self) -> dict[str, Floats]:
        difference = self.expectation.difference
        return {
            "estimate": self.own.value,
            "expected": self.own.value - difference,
            "statistic": difference / self.expectation.deviation,
            "pvalue": self.expectation.pvalue(difference),
            "variance": self.own.variance,
            "df": self.own.df,
            "departure": self.expectation.departure,
        }


@dataclass(frozen=True)
class Outliers:
    """Arrays are (M, d), with the slopes in order and then the level in place of the intercept."""

    estimation: Estimation

    @cached_property
    def slopes(self) -> list[int]:
        fits = self.estimation.tested
        return [k for k in range(fits.n_terms) if k != fits.intercept]

    @cached_property
    def names(self) -> pd.Index:
        terms = self.estimation.schema.terms
        level = [level_name(terms)] * (len(terms) - len(self.slopes))
        return pd.Index([*terms[self.slopes], *level])

    @cached_property
    def tests(self) -> list[Tested | None]:
        """One for each of `names`; None where too few groups have an estimate."""
        fits = self.estimation.tested
        if self.estimation.method.is_lasso and not fits.estimable.any():
            return [None] * fits.n_terms
        tests = _tested([self.own.term(k) for k in self.slopes])
        return tests if fits.intercept is None else tests + _tested([self._levels(tests)])

    @cached_property
    def own(self) -> OwnEstimates:
        return self.calibrated(self._noise, self._parents)

    def calibrated(self, noise: Noise, parents: Bools | None = None) -> OwnEstimates:
        """With variances and degrees of freedom that hold in the far tails, for single cells."""
        fits = self.estimation.tested
        own = OwnEstimates.of(fits, with_sites_df(self.estimation, noise), parents)
        return own.with_sandwich(fits).with_wild_rows(fits)

    @cached_property
    def may_differ(self) -> Bools:
        """Which of `names` (d,) do not describe whole groups."""
        return np.append(np.diag(self.own.loading[0])[self.slopes] != 0, True)[: len(self.names)]

    def cells(self, fdr: float) -> dict[str, Any]:
        """The limits are Benjamini and Yekutieli's (2005): r of m selected get 1 - fdr r / m."""
        names = ("estimate", "expected", "statistic", "pvalue")
        columns: dict[str, Any] = {name: self._column(name, self.tests) for name in names}
        qvalue = np.full(columns["pvalue"].shape, np.nan)
        alpha = qvalue.copy()
        for family in (np.s_[:, : len(self.slopes)], np.s_[:, len(self.slopes) :]):
            qvalue[family] = qvalues(columns["pvalue"][family])
            n_tested = max(np.isfinite(qvalue[family]).sum(), 1)
            alpha[family] = fdr * np.sum(qvalue[family] <= fdr) / n_tested
        reject = qvalue <= fdr
        reach = np.sqrt(np.where(reject, self._column("variance", self.tests), np.nan))
        reach[reject] *= -special.stdtrit(self._column("df", self.tests)[reject], alpha[reject] / 2)
        limits = {"lower": columns["estimate"] - reach, "upper": columns["estimate"] + reach}
        return columns | {"qvalue": qvalue, "reject": reject} | limits

    @cached_property
    def usual(self) -> dict[str, Any]:
        """The `cells` at the rate that the summary uses."""
        return self.cells(USUAL_FDR)

    def strongest(self, cells: Bools) -> tuple[Ints, Ints]:
        """The groups and terms of these `cells`, the least p-value first."""
        groups, terms = np.nonzero(cells)
        distance = np.abs(self.usual["statistic"][cells])
        order = np.lexsort((-distance, self.usual["pvalue"][cells]))
        return groups[order], terms[order]

    def fitted(self) -> Floats:
        """The method's final values of what is tested."""
        fits, params = self.estimation.tested, self.estimation.fusion.params
        return np.c_[apply(self.own.loading, params)[:, self.slopes], params @ level_row(fits)]

    def widened(self, root: Floats) -> Floats:
        """Raise each slope's variance in a `root` (d, q) to the posterior mean of its tau²."""
        variance = np.zeros(len(root))
        for k, test in zip(self.slopes, self.tests, strict=False):
            variance[k] = 0 if test is None else test.expectation.weights @ test.expectation.between
        lacking = (variance - row_squares(self.own.loading[0] @ root)).clip(0)
        return np.hstack([root, self._basis / np.diag(self._basis) * np.sqrt(lacking)])

    @cached_property
    def scores(self) -> Floats:
        """The standard normal values that have the cells' signs and p-values."""
        pvalue = self._column("pvalue", self.tests).clip(TINY)
        return -special.ndtri(pvalue / 2) * np.sign(self._column("statistic", self.tests))

    @cached_property
    def groups(self) -> dict[str, Any]:
        """The test of each group's slopes together: arrays (M,)."""
        tests = self.tests[: len(self.slopes)]
        tested = [n for n, test in enumerate(tests) if test is not None]
        statistic = pvalue = np.full(self.estimation.tested.n_groups, np.nan)
        if tested:
            at = np.array(self.slopes)[tested]
            covariance = self.own.covariance[:, at[:, None], at]
            covariance += np.diag(_tau_squared(tests)[tested])
            variances = np.diagonal(covariance, axis1=1, axis2=2).clip(TINY)
            correlation = covariance / np.sqrt(variances[:, :, None]) / np.sqrt(variances[:, None])
            share = (np.nan_to_num(self.own.variance[:, at]) / variances).max(axis=1).clip(1e-6)
            df = self.own.df[:, at].max(axis=1) / share**2
            statistic, pvalue = joint_test(self.scores[:, tested], correlation, df)
        sizes = np.isfinite(self.scores[:, tested]).sum(axis=1)
        return {"statistic": statistic, "df": sizes, "pvalue": pvalue, "qvalue": qvalues(pvalue)}

    @cached_property
    def _noise(self) -> Noise:
        """Moderated, but never below what the own fits show: a wild row raises that too."""
        fits = self.estimation.tested
        noise = moderated(fits)
        if fits.noise is not None:
            return noise
        return noise_from(fits, np.fmax(noise.dispersion, fits.dispersion), noise.df, 0.0)

    @cached_property
    def _parents(self) -> Bools | None:
        options = replace(self.estimation.options, method="molar")  # not every method has them
        return for_terms(options, self.estimation.schema).settings.parents

    @cached_property
    def _basis(self) -> Floats:
        fits, varying = self.estimation.tested, np.diag(self.own.loading[0]) != 0
        return Coordinates.choose(fits, fits.root, varying, self._parents).basis

    def _levels(self, slopes: list[Tested | None]) -> Estimates:
        """The levels, given how the test of `slopes` found those to vary."""
        fits = self.estimation.tested
        variance = np.zeros(fits.estimable.shape)
        departure = self._column("departure", slopes)
        variance[:, self.slopes] = np.where(np.isnan(departure), _tau_squared(slopes), departure)
        root = np.sqrt(variance)[:, None] * np.eye(fits.n_terms)
        quadratic = replace(fits.quadratic, root=fits.root * fits.converged[:, None, None])
        how = Slopes(self._basis, root, np.zeros_like(fits.estimable))
        assert fits.intercept is not None
        noise = level_noise(fits, fits, with_sites_df(self.estimation, self._noise))
        evidence = LevelEvidence.of(fits, quadratic, noise, 0 * fits.center, how)
        return evidence.adjusted(fits.intercept)

    def _column(self, name: str, tests: list[Tested | None]) -> Floats:
        values = np.full((self.estimation.tested.n_groups, len(tests)), np.nan)
        for position, test in enumerate(tests):
            if test is not None:
                values[test.groups, position] = test.columns[name]
        return values


def _tested(family: list[Estimates]) -> list[Tested | None]:
    """A term needs two groups more than its mean has coefficients."""
    known = {}
    for position, (groups, own) in enumerate(term.known() for term in family):
        if groups.any() and groups.sum() >= orthonormal(own.design).shape[1] + 2:
            known[position] = groups, own
    found = dict(zip(known, expectations([own for _, own in known.values()]), strict=True))
    return [Tested(*known[k], found[k]) if k in known else None for k in range(len(family))]


def _tau_squared(tests: list[Tested | None]) -> Floats:
    return np.array([0.0 if test is None else test.expectation.tau_squared for test in tests])
