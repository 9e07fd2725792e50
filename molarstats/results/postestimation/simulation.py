"""The fitted model as a law for its rows, and draws from it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Floats
from molarstats.design import ranges
from molarstats.errors import MolarError
from molarstats.estimation.arguments import whole_number
from molarstats.estimation.pipeline import Estimation
from molarstats.groupfit import families, serial
from molarstats.hierarchy import posterior
from molarstats.inference.linear import Linear
from molarstats.results.postestimation import groupings, prediction

_LARGEST_COUNT = 1e18  # about where numpy's generator ends


def linear_model(estimation: Estimation, purpose: str) -> Linear:
    if estimation.fusion.normal is None:
        raise MolarError(f"{purpose} needs random effects: use 'molar', 'mixed' or 'adaptive'.")
    inner = estimation.with_intercept[0]  # the effects keep the basis of the user's columns
    return replace(Linear.of(inner.fits, inner.fusion), effects=estimation.fusion.normal)


class RowModel:
    """A fit, for the N rows in the design's order. Draws are the columns of arrays (N, draws).

    Attributes
    ----------
    fixed : (N, 1)
        The linear predictor of the shared terms, the outlying cells and the offset.
    effects : list
        For each grouping: its codes (N,), and its columns (q, N), scaled so
        that their effects are standard normal.
    weights, dispersion : (N, 1)
        A response has the variance dispersion V(mean) / weight.
    """

    def __init__(self, estimation: Estimation, purpose: str, seed: Any = None) -> None:
        self.linear = linear = linear_model(estimation, purpose)
        if not estimation.fits.has_likelihood:
            raise MolarError(f"{purpose} needs a likelihood: fit without a survey or imputations.")
        try:
            self.generator = np.random.default_rng(seed)
        except (TypeError, ValueError) as error:
            raise MolarError(f"seed={seed!r} must be a whole number from 0.") from error
        self.family = estimation.schema.family
        self.rows = rows = estimation.rows(purpose).rows
        self.rho = estimation.fusion.rho
        self.codes = codes = rows.repeat(rows.groups)
        cells = posterior.deviations(linear.at)
        cells[:, linear.effects.varying] -= posterior.mode_scores(linear.at) @ linear.at.covariance
        params = linear.groups.params(linear.groups.start, cells) @ estimation.with_intercept[1].T
        self.fixed = rows.predictor(params)[:, None]
        root = linear.effects.basis @ posterior.embedded(linear.effects.covariance)
        self.effects = [] if estimation.fusion.joint else [(codes, root.T @ rows.exog)]
        for term in groupings.fitted_terms(estimation):
            part = term.of(codes, rows.exog, rows.effects)
            root = term.basis @ posterior.embedded(term.covariance)
            self.effects.append((part.codes, root.T @ part.columns))
        weights = np.ones(len(codes)) if rows.weights is None else rows.weights
        self.weights = (weights / (1 if rows.frequencies is None else rows.frequencies))[:, None]
        self.dispersion = estimation.residual_variance[codes, None]

    def draw(self, size: int, given: Floats | None = None) -> Floats:
        """Responses with new random effects, or around a `given` predictor (N,).

        Excess variance makes counts negative binomial, and successes beta-binomial.
        """
        generator = self.generator
        predictor = np.repeat(self.fixed if given is None else given[:, None], size, axis=1)
        for codes, columns in self.effects if given is None else ():
            for column in columns:
                predictor += column[:, None] * generator.normal(size=(codes.max() + 1, size))[codes]
        mean = families.mean_of(self.family, predictor)
        unit = self.dispersion / self.weights
        if self.family is None or (law := ranges.variance_of(self.family)) == ("Power", 0):
            noise = generator.normal(size=mean.shape)
            if self.rho is not None:
                noise = serial.Series.of(self.rows).color(noise.T, self.rho.estimate).T
            return mean + np.sqrt(unit) * noise
        if not np.array_equal(mean, mean.clip(*ranges.mean_range(self.family))):
            raise MolarError("New random effects give impossible means. Use a log or logit link.")
        if law == ("Binomial", 1):
            trials = np.rint(self.weights).clip(1).astype(int)
            correlation = ((self.dispersion - 1) / (trials - 1).clip(1)).clip(1e-12, 0.99)
            mean = generator.beta(*(np.array([mean, 1 - mean]) * (1 / correlation - 1) + 1e-12))
            return generator.binomial(trials, mean) / trials
        if law == ("Power", 1) or (law and law[0] == "NegativeBinomial"):
            excess = (self.dispersion * self.family.variance(mean) / mean - 1).clip(1e-12)
            mean = generator.gamma(self.weights * mean / excess, excess)
            if not mean.max() < _LARGEST_COUNT:
                raise MolarError("New random effects give vast counts. Let fewer terms vary.")
            return generator.poisson(mean) / self.weights
        if law == ("Power", 2):
            return generator.gamma(1 / unit, mean * unit)
        if law == ("Power", 3):
            return generator.wald(mean, 1 / unit)
        raise MolarError("This variance function has no distribution to draw from. Try Gamma.")


def simulate(estimation: Estimation, size: int, seed: Any, conditional: bool) -> pd.DataFrame:
    model = RowModel(estimation, "simulate", seed)
    given = prediction.training_predictor(estimation, "simulate") if conditional else None
    draws = model.draw(whole_number("size", size, 1), given)
    design = estimation.rows("simulate")
    if design.trials is not None:
        draws = np.rint(draws * design.trials[:, None])
    return pd.DataFrame(draws, design.index[design.positions]).iloc[np.argsort(design.positions)]
