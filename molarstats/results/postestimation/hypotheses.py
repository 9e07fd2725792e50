"""What it means for a formula's term to have no effect: hypotheses of types II and III."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np

from molarstats.arrays import Floats
from molarstats.design.formula.encoder import Block, Encoder
from molarstats.design.rows import Reordering
from molarstats.design.schema import Schema
from molarstats.design.variables import Encoded, Variables
from molarstats.errors import MolarError, name_some, quote
from molarstats.estimation.pipeline import Estimation
from molarstats.groupfit import families
from molarstats.linalg.roots import row_squares, stacked_root
from molarstats.results.postestimation.combinations import Combinations

_ROUNDING = 1e-9  # in weights whose size is about one


def columns_by_term(schema: Schema) -> dict[str, list[int]]:
    """The positions of each formula term's coefficients."""
    owners = schema.columns if schema.encoder is None else schema.encoder.column_terms()
    found: dict[str, list[int]] = {}
    for position, index in enumerate(np.flatnonzero(schema.kept)):
        found.setdefault(owners[index], []).append(position)
    return found


def is_confounded(schema: Schema, terms: list[str]) -> bool:
    """Whether the `terms`' coefficients depend on which of another term's columns were dropped."""
    if schema.encoder is None or not schema.aliased or schema.null_directions is None:
        return False
    owners = np.array(schema.encoder.column_terms())
    others = [term for term in columns_by_term(schema) if term not in terms]
    of_others = np.isin(owners[~schema.kept], others)
    return bool(_null_directions(schema)[np.isin(owners, terms)][:, of_others].any())


def varying_as_coded(estimation: Estimation) -> list[str]:
    """The terms with factors whose variation between groups depends on their coding.

    A full covariance is the same in any coding. Uncorrelated slopes and outlying cells are not.
    """
    effects = estimation.fusion.normal
    encoder = estimation.schema.encoder
    if effects is None or encoder is None:
        return []
    if estimation.method.trusts_model and effects.variation == "full":
        return []
    varies = (np.diag(effects.covariance) > 0) | estimation.fusion.deviates.any(axis=0)
    if (level := estimation.with_intercept[0].fits.intercept) is not None:
        varies[level] = False
    coded = set()
    for block in encoder.blocks:
        n_levels = max((len(encoder.factors[k].levels or ()) for k in block.factors), default=0)
        # A lone contrast only changes its sign, but in a product it changes the other part too.
        if n_levels > 2 or (n_levels and len(block.factors) > 1):
            coded.add(block.term)
    by_term = columns_by_term(estimation.schema)
    return [term for term, columns in by_term.items() if term in coded and varies[columns].any()]


@dataclass(frozen=True)
class Hypotheses:
    """Weights (q, d) on the coefficients, whose combinations are zero if a term has no effect.

    Write the model with an indicator for every cell of every term, as Z = X K. Weights w then
    give those indicators the weights w K. A term's hypothesis holds every w that gives no weight
    outside the term and those that contain it, and is orthogonal to each w that lies in the
    containing terms alone. The inner product is K K' for type III, and the inverse of X'X for
    type II. These are SAS's estimable functions, which lmerTest also uses; no coding enters them.
    """

    estimation: Estimation

    def of(self, term: str, kind: int) -> Floats:
        schema = self.estimation.schema
        by_term = columns_by_term(schema)
        containing = [other for other in self._factors if self._contains(other, term)]
        is_numeric = all(self._encoder.factors[k].levels is None for k in self._factors[term])
        if is_numeric and not containing and not schema.aliased:
            return np.eye(len(schema.terms))[by_term[term]]
        inner = self._within(containing)
        outer = self._within([term, *containing])
        if len(outer) == len(inner):  # later terms make up this one, as states do a region
            containing = list(by_term)[list(by_term).index(term) + 1 :]
            inner = self._within(containing)
            outer = self._within([term, *containing])
        weights = _orthogonal_to(outer @ inner.T) @ outer
        if len(inner):
            root = self._type_two_root if kind == 2 else self._indicators([term, *containing])
            weights -= np.linalg.lstsq((inner @ root).T, (weights @ root).T, None)[0].T @ inner
        return np.where(np.abs(weights) > 1e-13, weights, 0.0)

    def held_at(self, term: str, kind: int | None) -> str:
        """Say at which values of its partners in interactions a term is tested."""
        own = self._factors[term]
        places = []
        for block in self._encoder.blocks:
            is_fitted = block.term in self._fitted and own and own < set(block.factors)
            if not is_fitted:
                continue
            # Where a margin is missing, as b is in a + a:b, lmerTest tests at the first level.
            margins = (self._factors[block.term] - {k} for k in own)
            is_contained = self._contains(block.term, term)
            is_nested = is_contained and any(m not in self._factors.values() for m in margins)
            if kind == 2 and is_contained and not is_nested:
                continue
            for k, contrast in zip(block.factors, block.contrasts, strict=True):
                factor = self._encoder.factors[k]
                code = factor.expression.code
                if k in own:
                    continue
                if contrast is not None and kind is not None:
                    places += [f"over all levels of {code}, unlike lmerTest"] * is_nested
                elif contrast is None:
                    places.append(f"at {code} = 0")
                elif not contrast.any(axis=1).all():
                    level = (factor.levels or ())[np.argmin(contrast.any(axis=1))]
                    places.append(f"at reference level {code} = {quote(level)}")
        return "; ".join(dict.fromkeys(places))

    @cached_property
    def _encoder(self) -> Encoder:
        return Variables(self.estimation.schema).encoder

    @cached_property
    def _fitted(self) -> set[str]:
        return set(columns_by_term(self.estimation.schema))

    @cached_property
    def _factors(self) -> dict[str, set[int]]:
        found: dict[str, set[int]] = {}
        for block in self._encoder.blocks:
            found.setdefault(block.term, set()).update(block.factors)
        return found

    def _contains(self, larger: str, term: str) -> bool:
        """As in lmerTest, ``x:f`` contains ``x`` but not ``f``. A spline counts as a factor."""
        added = [self._encoder.factors[k] for k in self._factors[larger] - self._factors[term]]
        adds_number = any(factor.levels is None and factor.width == 1 for factor in added)
        return self._factors[term] < self._factors[larger] and not adds_number

    def _within(self, terms: list[str]) -> Floats:
        """An orthonormal basis (k, d) of the weights that give none to other fitted terms."""
        others = [term for term in self._factors if term in self._fitted and term not in terms]
        return _orthogonal_to(self._indicators(others))

    def _indicators(self, terms: list[str]) -> Floats:
        """The columns of K that belong to these terms."""
        made, owners = self._made
        return made[:, np.isin(owners, terms)]

    @cached_property
    def _made(self) -> tuple[Floats, list[str]]:
        """K, and the term of each of its columns.

        It is solved for on made-up rows: each term's cells, with all else at zero.
        """
        schema, encoder = self.estimation.schema, self._encoder
        if schema.aliased and schema.encoder and schema.null_directions is None:
            raise MolarError(
                f"The fit dropped {name_some(schema.aliased)} as aliased, and does not record "
                "how, which type= needs. Fit the rows again."
            )
        sizes = [len(factor.levels or ()) or factor.width for factor in encoder.factors]
        units = [np.eye(size) for size in sizes]
        codings = [u if f.levels else None for u, f in zip(units, encoder.factors, strict=True)]
        blocks = []
        cells: list[tuple[int, ...]] = []
        for term, factors in self._factors.items():
            blocks.append(Block(term, tuple(factors), tuple(codings[k] for k in factors)))
            cells += product(*(range(n) if k in factors else [-1] for k, n in enumerate(sizes)))
        rows: Encoded = [
            codes.clip(0) if factor.levels else unit[codes] * (codes >= 0)[:, None]
            for factor, unit, codes in zip(encoder.factors, units, np.transpose(cells), strict=True)
        ]
        full = replace(encoder, blocks=tuple(blocks))
        design = np.empty((len(encoder.column_names), len(cells)))
        indicators = np.empty((len(cells), len(cells)))
        encoder.fill(rows, Reordering(np.arange(len(cells))), design)
        full.fill(rows, Reordering(np.arange(len(cells))), indicators)
        made = np.linalg.lstsq(design.T, indicators.T, None)[0]
        if not np.allclose(made.T @ design, indicators, atol=1e-6):
            raise MolarError(
                "A factor has too few contrasts to tell its levels apart, so its terms have no "
                "test of type 2 or 3. Give it a full set, or enter the contrast as a number."
            )
        if schema.aliased and schema.encoder:
            made = (made - _null_directions(schema) @ made[~schema.kept])[schema.kept]
        return made, full.column_terms()

    @cached_property
    def _type_two_root(self) -> Floats:
        """A root of the inverse of X'X. Where lmerTest has no test, a model's covariance is used.

        A sandwich would not do: its chance correlations would pick the least variable hypothesis.
        """
        estimation = self.estimation
        fits, schema = estimation.fits, estimation.schema
        if not families.is_linear(schema.family) or fits.is_design_based or fits.is_imputed:
            if estimation.method.trusts_model and fits.noise is None:
                return estimation.uncertainty.shared_root
            return Combinations(estimation).plain_root
        if estimation.design is not None:
            rows = estimation.design.rows
            counts = 1.0 if rows.frequencies is None else rows.frequencies
            return np.linalg.inv(stacked_root((rows.exog * np.sqrt(counts)).T))
        is_weighted = {"weights", "var_weights"} & schema.row_arguments.keys()
        sizes = fits.nobs if fits.intercept is None else row_squares(fits.root[..., fits.intercept])
        if is_weighted or schema.ar1 or not np.allclose(sizes, fits.nobs):
            raise MolarError(
                "type=2 counts the rows in each cell, and this result holds neither its rows nor "
                "their plain counts. Use type=3, or a fit with its rows in memory."
            )
        return np.linalg.inv(stacked_root(fits.root))


def _null_directions(schema: Schema) -> Floats:
    """Each aliased column less the kept ones that make it (c, k), without the rounding."""
    assert schema.null_directions is not None and schema.null_slack is not None
    return schema.null_directions * (np.abs(schema.null_directions) > schema.null_slack)


def _orthogonal_to(columns: Floats) -> Floats:
    """An orthonormal basis (k, n) of what is orthogonal to the `columns` (n, any)."""
    left, values, _ = np.linalg.svd(np.pad(columns, ((0, 0), (0, 1))))
    return left[:, np.sum(values > _ROUNDING * max(values.max(), 1.0)) :].T
