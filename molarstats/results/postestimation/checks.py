"""Checks of the model: statistics of its residuals, against those of data drawn from it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from molarstats.arrays import TINY, Floats
from molarstats.errors import MolarError
from molarstats.estimation.pipeline import Estimation
from molarstats.groupfit import families
from molarstats.hierarchy.posterior import posterior_root
from molarstats.results.postestimation import prediction, simulation

DRAWS = 200
_ADVICE = {
    "dispersion": "Rows vary more than the family allows: use negativebinomial, or scale='X2'.",
    "zeros": "Too many zeros: try negativebinomial, or model zeros and positive counts apart.",
    "serial": "If the rows are in order of time, pass ar1= with that column (linear models); if "
    "they come in clusters, add a nested grouping such as (1 | group:cluster).",
    "tails": "Heavy tails: look for wrong values and unequal noise, or transform the response.",
    "between_within": "Slopes differ between and within groups: add the groups' means as terms.",
}


class Refitter(simulation.RowModel):
    """Penalised least squares for many responses at once, with the model's variances held.

    Each of the `columns` is a sparse matrix (levels, N). The first `n_random` have standard normal
    coefficients; the others are the outlying cells and the shared terms. A level's columns are
    rotated to their principal axes, so that fitting one leaves the others fitted.
    """

    def __init__(self, estimation: Estimation, purpose: str, seed: Any) -> None:
        super().__init__(estimation, purpose, seed)
        if self.rows.frequencies is not None:
            raise MolarError(f"{purpose} needs single rows. Repeat them in place of freq_weights.")
        if estimation.fits.is_discrete and estimation.options.scale is None:
            self.dispersion = np.ones_like(self.dispersion)  # the family's own is under test
        self.precision = self.weights / self.dispersion
        self.exog = self.linear.effects.basis.T @ self.rows.exog
        cells = [z for z in self.exog * estimation.fusion.deviates.T[:, self.codes] if z.any()]
        self.n_random = sum(len(columns) for _, columns in self.effects)
        self.columns = []
        for codes, columns in [*self.effects, (self.codes, cells), (0 * self.codes, self.exog)]:
            weighted = [z * np.sqrt(self.precision[:, 0]) for z in columns]
            products = np.array([[np.bincount(codes, a * b) for a in weighted] for b in weighted])
            for axis in np.linalg.eigh(products.T)[1].T[::-1] if len(columns) else ():
                rotated = (axis[:, codes] * columns).sum(axis=0)
                self.columns.append(sparse.csc_matrix((rotated, codes, np.arange(len(codes) + 1))))

    def fit(self, endog: Floats, is_drawn: bool = False) -> tuple[Floats, list[Floats]]:
        """The predictors, and each column's coefficients (levels, draws).

        Six times the rows are reweighted and the columns updated in turn (Gauss-Seidel). A check
        needs no convergence, only that data and draws are treated alike. If the effects are to be
        drawn, each update adds its posterior error, which makes a Gibbs sampler.
        """
        predictor = point = self.fixed
        if (family := self.family) is not None:
            point = families.starting_predictor(family, endog, families.mean_of(family, point))
        modes = [np.zeros((z.shape[0], endog.shape[1])) for z in self.columns]
        for _ in range(6):
            terms = families.row_terms(family, endog, point)
            weights = terms.root_weight**2 * self.precision
            target = point + terms.pearson / terms.root_weight
            residual = target - predictor
            for k, (z, mode) in enumerate(zip(self.columns, modes, strict=True)):
                prior = 1.0 if k < self.n_random else 1e-9
                precision = z.power(2) @ weights + prior
                step = (z @ (weights * residual) - prior * mode) / precision
                if is_drawn and prior == 1:
                    step += self.generator.normal(size=step.shape) / np.sqrt(precision)
                mode += step
                residual -= z.T @ step
            predictor = point = target - residual
        return predictor, modes


@np.errstate(all="ignore")
def check(estimation: Estimation, seed: Any) -> pd.DataFrame:
    model = Refitter(estimation, "check", seed)
    found = [_statistics(estimation, model, model.rows.endog[:, None])]
    for batch in np.array_split(range(DRAWS), min(len(model.fixed) // 500 + 1, DRAWS)):
        found.append(_statistics(estimation, model, model.draw(len(batch))))
    values = pd.concat(found)
    names = [name for name in _ADVICE if name in values]
    controls = values.drop(columns=names).to_numpy()
    tests = {name: _ranked(values[name].to_numpy(), controls, name == "serial") for name in names}
    tests |= _between_within(estimation, model)
    table = pd.DataFrame.from_dict(tests, "index", float, ["observed", "expected", "pvalue"])
    advice = dict(_ADVICE)
    if model.linear.effects.level_slopes is not None:
        advice["between_within"] = (
            "Report these slopes as within groups: between groups they differ."
        )
    table["advice"] = table.index.map(advice).where(table["pvalue"] < 0.05, "Nothing to mend.")
    return table.rename_axis("check")


def _statistics(estimation: Estimation, model: Refitter, endog: Floats) -> pd.DataFrame:
    """For each response, the checks' statistics that apply, and the controls for them."""
    rows = model.rows
    predictor, modes = model.fit(endog)
    found: dict[Any, Floats] = {k: (modes[k] ** 2).sum(axis=0) for k in range(model.n_random)}
    terms = families.row_terms(model.family, endog, predictor)
    residual = terms.pearson * np.sqrt(model.precision)
    variance = (residual**2).mean(axis=0)
    if len(first := np.flatnonzero(np.diff(model.codes) == 0)):
        found["serial"] = (residual[first] * residual[first + 1]).mean(axis=0) / variance
    if not estimation.fits.is_discrete:
        found["variance"] = variance
        squares = terms.deviance * model.precision
        if not estimation.method.trusts_model:  # each group has its own noise
            squares /= rows.repeat((rows.sum(squares.T) / rows.sizes).T).clip(TINY)
        found["tails"] = (squares**2).mean(axis=0) / squares.mean(axis=0) ** 2
    elif not (families.is_binomial(model.family) and model.weights.max() < 1.5):
        found["dispersion" if estimation.options.scale is None else "variance"] = variance
        found["zeros"] = (endog == 0).sum(axis=0)
        at_zero = families.row_terms(model.family, 0 * endog, predictor).deviance
        found["fitted zeros"] = np.exp(-model.weights * at_zero / 2).sum(axis=0)
    return pd.DataFrame(found)


def _ranked(values: Floats, controls: Floats, is_two_sided: bool) -> tuple[float, float, float]:
    """The first of the `values`, its expectation given its `controls`, and its p-value.

    The data's variances were estimated, and the draws' were held. Regression on the statistics that
    estimate them allows for that, as in Neyman's C(alpha) test. Each error is from a regression
    that did not see it. The p-value is a rank, and beyond all draws that of a normal tail.
    """
    shifts = controls[1:] - controls[0]
    design = np.column_stack([np.ones(DRAWS), shifts / np.abs(shifts).max(axis=0).clip(TINY)])
    inverse = np.linalg.pinv(design)
    slopes = inverse @ values[1:]
    errors = (values[1:] - design @ slopes) / (1 - (design * inverse.T).sum(axis=1)).clip(1e-9)
    errors = np.append(values[0] - slopes[0], errors)
    errors = np.abs(errors) if is_two_sided else errors
    pvalue = np.mean(errors >= errors[0] - 1e-9)
    if pvalue < 1 / DRAWS:
        pvalue = min(pvalue, special.chdtrc(1, errors[0] ** 2 / np.mean(errors[1:] ** 2)))
    return values[0], slopes[0], pvalue


def _between_within(estimation: Estimation, model: Refitter) -> dict[str, Any]:
    """The score test that levels follow the groups' means of the columns (Mundlak 1978).

    It has a degree of freedom for each combination of the means that the terms do not hold.
    Any such slopes that `adaptive` has added are taken out first.
    """
    effects = model.linear.effects
    if (intercept := model.linear.groups.fits.intercept) is None or not effects.varying[intercept]:
        return {}
    fusion = replace(estimation.fusion, normal=replace(effects, level_slopes=None))
    at = simulation.linear_model(replace(estimation, fusion=fusion), "check").at
    level = effects.varying[:intercept].sum()
    means = np.array([np.bincount(model.codes, z) for z in model.exog]) / estimation.fits.sizes
    own = at.own_information[:, level]
    taken = means @ at.overlap[:, :, level]
    values, vectors = np.linalg.eigh(means * own @ means.T - taken @ taken.T)
    kept = values > 1e-8 * own.sum()
    statistic = np.sum((means @ at.scores[:, level, 0] @ vectors[:, kept]) ** 2 / values[kept])
    test = statistic, kept.sum(), special.chdtrc(kept.sum(), statistic)
    return {"between_within": test} if kept.any() else {}


def serial_note(estimation: Estimation) -> str | None:
    """The summary's sentence, if the correlation of neighbouring residuals is clearly too high.

    That is by 0.1, and by three standard errors, which come from the squares of the products and
    so hold whatever the rows' noise. Independent errors leave residuals the covariance I - H, for
    the groups' hat matrices H; 2,000 pairs of rows give its mean. Where H is not known, residuals
    are centred and held to zero, since fitting the levels only lowers their correlation.
    """
    if estimation.design is None or estimation.schema.ar1 or not estimation.fits.has_likelihood:
        return None
    rows = estimation.design.rows
    codes = rows.repeat(rows.groups)
    first = np.flatnonzero(np.diff(codes) == 0)
    if rows.frequencies is not None or not len(first) or estimation.fits.perfect.all():
        return None
    family = estimation.schema.family
    weights = 1 if rows.weights is None else rows.weights
    scale = np.sqrt(weights / estimation.residual_variance[codes])
    predictor = prediction.training_predictor(estimation, "The summary")
    residual = scale * families.row_terms(family, rows.endog, predictor).pearson
    expected = 0.0
    if estimation.fusion.normal and families.is_linear(family) and not estimation.fusion.joint:
        linear = simulation.linear_model(estimation, "The summary")
        pairs = np.add.outer([0, 1], np.random.default_rng(0).permutation(first)[:2000])
        roots = linear.effects.basis @ posterior_root(linear.at)[codes[pairs[0]]]
        hat = np.einsum("ipn,nij->pnj", rows.exog[:, pairs] * scale[pairs], roots)
        expected = -2 * np.vdot(*hat) / (pairs.size - np.vdot(hat, hat))
    else:
        residual -= rows.repeat(rows.sum(residual) / rows.sizes)
    products = residual[first] * residual[first + 1]
    total = np.sum(residual[first] ** 2 + residual[first + 1] ** 2) / 2
    if not products.sum() - expected * total > max(0.1 * total, 3 * np.linalg.norm(products)):
        return None
    return (
        f"Residuals of neighbouring rows of a group have correlation {products.sum() / total:.2f}, "
        f"where independent errors give at most {expected:.2f}. {_ADVICE['serial']}"
    )
