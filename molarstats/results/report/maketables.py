"""maketables' plug-in attributes, with which its ETable shows the shared coefficients."""

from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from molarstats.errors import MolarError
from molarstats.estimation.pipeline import Estimation
from molarstats.results.postestimation import intervals, likelihood
from molarstats.results.report.render import latex_markup_escaped


def latex_table(table: Any, tex_style: dict[str, Any] | None = None) -> str:
    """Write a table of maketables as LaTeX in which labels stay text.

    maketables itself writes ``&``, ``%``, ``_`` and the like as they are. Here they are escaped in
    the rows, columns and cells of every model. A caption and notes are left as you wrote them.

    Parameters
    ----------
    table : maketables.ETable
        It is not changed.
    tex_style : dict, optional
        As in its ``make(type="tex")``.

    Returns
    -------
    str

    Examples
    --------
    >>> import maketables
    >>> import molarstats as ms
    >>> data = ms.simulate.regression(20, 30, 2, 0, seed=0).data.rename(columns={"x1": "log_dose"})
    >>> table = maketables.ETable([ms.ols("y ~ log_dose", data, "group").fit()])
    >>> r"log\\_dose" in ms.latex_table(table)
    True
    """
    if not isinstance(getattr(table, "df", None), pd.DataFrame) or not hasattr(table, "make"):
        raise MolarError(
            "latex_table takes a table of maketables, such as ETable([result]). For one fit's "
            "summary, use summary().as_latex()."
        )
    table, cells = copy(table), table.df.astype(object).apply(lambda column: column.map(_escaped))
    table.df = cells.rename(index=_escaped, columns=_escaped)
    return str(table.make(type="tex", tex_style=tex_style))


def _escaped(value: Any) -> Any:
    return latex_markup_escaped(value) if isinstance(value, str) else value


class TablePlugin:
    _estimation: Estimation

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        estimation = self._estimation
        shared = estimation.fusion.shared
        error = df = np.full(len(shared), np.nan)
        if estimation.has_intervals:
            error = np.sqrt(np.diag(estimation.uncertainty.shared))
            df = estimation.uncertainty.shared_df
        columns = {"b": shared, "se": error, "t": shared / np.maximum(error, 1e-150)}
        columns["p"] = intervals.t_pvalues(shared, error, df)
        for percent in (95, 90):
            limits = intervals.t_limits(shared, error, df, 1 - percent / 100)
            columns[f"ci{percent}l"], columns[f"ci{percent}u"] = limits
        return pd.DataFrame(columns, estimation.schema.terms.rename("Coefficient"), copy=True)

    def __maketables_stat__(self, key: str) -> Any:
        """None for a statistic that the fit does not have."""
        estimation = self._estimation
        if key in ("ll", "aic", "bic"):
            try:
                found = likelihood.comparable(estimation, key)
            except MolarError:
                return None
            return {"ll": found.llf, **likelihood.criteria(found, estimation)}[key]
        return {
            "N": int(estimation.fits.sizes.sum()),
            "n_groups": estimation.fits.n_groups,
            "n_deviating": int(estimation.fusion.deviates.sum()),
            "method": estimation.options.method,
        }.get(key)

    @property
    def __maketables_depvar__(self) -> str:
        return self._estimation.schema.response_name

    @property
    def __maketables_var_labels__(self) -> dict[str, str] | None:
        """Those that maketables itself keeps on a frame."""
        design = self._estimation.design
        labels = None if design is None or design.frame is None else design.frame.attrs
        found = (labels or {}).get("variable_labels")
        return {k: str(v) for k, v in found.items() if v} if isinstance(found, dict) else None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        options = self._estimation.options
        return {"vcov_type": options.cov_type, "clustervar": options.clusters}

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return {"n_groups": "Groups", "n_deviating": "Deviating cells", "method": "Method"}

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "n_groups"]

    def to_list(self) -> list[Any]:
        """The columns that this result adds to a maketables ``ETable``, which calls this itself.

        Returns
        -------
        list
            One object with the plug-in attributes and no others. maketables takes whatever has
            `params`, `bse` and `pvalues` for a statsmodels result before it looks for those.

        Examples
        --------
        >>> import molarstats as ms
        >>> data = ms.simulate.regression(20, 30, 2, 0, seed=0).data
        >>> [column] = ms.ols("y ~ x1", data, "group").fit().to_list()
        >>> column.__maketables_stat__("n_groups")
        20
        """
        return [_Column(self._estimation)]


@dataclass(repr=False, eq=False)
class _Column(TablePlugin):
    _estimation: Estimation
