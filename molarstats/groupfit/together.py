"""All groups' rows as one group, to see whether they are separated even then."""

from dataclasses import dataclass, replace

import numpy as np

from molarstats.arrays import Bools, Floats
from molarstats.design.response import Family
from molarstats.groupfit.irls import fisher_scoring
from molarstats.groupfit.source import Linearization, Request, RowSource, Totals
from molarstats.linalg.roots import stacked_root
from molarstats.linalg.solve import solve_roots

_MOST_STEPS = 100


@dataclass(frozen=True)
class _Together:
    """What scoring asks of the rows, summed over `n_groups`."""

    source: RowSource
    n_groups: int

    @property
    def family(self) -> Family | None:
        return self.source.family

    def linearize(self, request: Request) -> Linearization:
        def for_each(values: Floats | None) -> Floats | None:
            return None if values is None else np.repeat(values, self.n_groups, axis=0)

        params, typical = for_each(request.params), for_each(request.typical_response)
        each = self.source.linearize(
            replace(request, params=params, active=None, typical_response=typical)
        )
        sums = (v.sum(axis=0, keepdims=True) for v in (each.deviance, each.saturated, each.scatter))
        return Linearization(stacked_root(each.augmented)[None], *sums)


def separated_together(source: RowSource, intercept: int | None) -> Bools:
    """Flag the terms (d,) that have no finite estimate in one fit to all rows."""
    each = source.totals()
    sums = (each.sizes, each.nobs, each.weight_sums, each.response_sums)
    sizes, nobs, weights, responses = (values.sum(keepdims=True) for values in sums)
    totals = Totals(sizes, nobs, weights, responses, each.column_sums)
    scored = fisher_scoring(
        _Together(source, len(each.sizes)), totals, intercept, _MOST_STEPS, False
    )
    return np.asarray(~solve_roots(scored.augmented).estimable[0] & scored.separated[0])
