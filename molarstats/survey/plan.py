"""Survey: the user's description of how a sample was drawn."""

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass, fields, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from molarstats.arrays import Floats
from molarstats.design.frames import get_column, per_row
from molarstats.errors import MolarError, check_choice, count, name_some, suggests_keywords

METHOD_NAMES = {
    "fay": "Fay", "brr": "BRR", "jk1": "JK1", "jk2": "JK2", "jkn": "JKn", "bootstrap": "bootstrap",
}  # fmt: skip
LONELY_RULES = ("adjust", "certainty", "average", "raise")


@dataclass(frozen=True, eq=False, repr=False)
class Survey:
    """How a sample was drawn: its weights, and either its strata and clusters or its replicates.

    Parameters
    ----------
    weights : column name or array, optional
        Sampling weights, on any scale. Rows of weight zero are dropped.
    clusters : column name or array, optional
        The first-stage sampling units; by default each row is one. A label that occurs in two
        strata stands for two clusters.
    strata : column name, list of column names, or array, optional
        The first-stage strata.
    fpc : column name, array or float, optional
        For the finite-population correction: the number of clusters in the stratum's population,
        or, if no value is above 1, the share of them that was sampled. Without `weights`, rows are
        weighted by the inverse of that share.
    lonely : {"adjust", "certainty", "average", "raise"}
        For a stratum with one cluster: measure that cluster from the overall mean, which errs on
        the wide side; let it add no variance; give it the other strata's mean; or refuse.
    replicates : list of column names, or array of shape (rows, replicates), optional
        Replicate weights. They are full weights, not multipliers of `weights`.
    method : {"fay", "brr", "jk1", "jk2", "jkn", "bootstrap"}, optional
        How the replicates were made. It sets `scale`.
    rho : float, optional
        Fay's factor; 0.5 in PISA.
    scale, rscales : float, and one float per replicate, optional
        The variance is `scale` times the sum of `rscales` times the squared differences of the
        replicates. For ``"jkn"``, `rscales` is read from the weights where they show it.
    mse : bool
        Take differences from the full-sample estimate, as the OECD does. With False, take them
        from the replicates' mean, which is the default of R's survey package.

    Examples
    --------
    >>> import molarstats as ms
    >>> ms.Survey(weights="w", clusters="school", strata="region")
    Survey(weights='w', clusters='school', strata='region')
    >>> ms.Survey("w", replicates=[f"w{r}" for r in range(1, 81)], method="fay", rho=0.5)
    Survey(weights='w', replicates=<80 columns>, method='fay', rho=0.5)
    """

    weights: Any = None
    _: KW_ONLY
    clusters: Any = None
    strata: Any = None
    fpc: Any = None
    lonely: str = "adjust"
    replicates: Any = None
    method: str | None = None
    rho: float | None = None
    scale: float | None = None
    rscales: Any = None
    mse: bool = True

    def __post_init__(self) -> None:
        check_choice("lonely", self.lonely, LONELY_RULES)
        if self.replicates is None:
            if given := self._given("method", "rho", "scale", "rscales"):
                raise MolarError(f"{given[0]}= describes replicate weights. Give replicates= too.")
            if not self._given("weights", "clusters", "strata", "fpc"):
                raise MolarError("Survey needs weights=, clusters=, strata= or replicates=.")
            return
        if given := self._given("clusters", "strata", "fpc"):
            raise MolarError(
                f"Replicate weights already hold the design, so {given[0]}= has no use. "
                "Remove one of them."
            )
        if self.weights is None:
            raise MolarError("replicates= needs the full-sample weights too. Give weights=.")
        self._check_replicates()
        self._check_method()

    def __repr__(self) -> str:
        def shown(name: str, value: Any) -> str:
            if name == "replicates":
                return f"<{self.n_replicates} columns>"
            return repr(value) if np.ndim(value) == 0 or _is_names(value) else "<array>"

        changed = [
            f"{field.name}={shown(field.name, value)}"
            for field in fields(self)
            if np.ndim(value := getattr(self, field.name)) or value != field.default
        ]
        return f"Survey({', '.join(changed)})"

    @property
    def n_replicates(self) -> int:
        """The number of replicate weights; 0 for a design by strata and clusters."""
        if self.replicates is None:
            return 0
        return len(self.replicates) if _is_names(self.replicates) else self.replicates.shape[1]

    def _given(self, *names: str) -> list[str]:
        return [name for name in names if getattr(self, name) is not None]

    def _check_replicates(self) -> None:
        given = self.replicates
        if np.ndim(given) == 1 and _is_names(list(given)):
            given = tuple(map(str, given))
            if (repeated := pd.Index(given).duplicated()).any():
                twice = name_some(pd.Index(given)[repeated])
                raise MolarError(f"replicates names {twice} twice. List each column once.")
        elif np.ndim(given) != 2:
            raise MolarError(
                "replicates must be a list of column names, such as "
                "[f'W_FSTURWT{r}' for r in range(1, 81)], or an array with a column for each."
            )
        elif not isinstance(given, pd.DataFrame):
            given = np.asarray(given)
        object.__setattr__(self, "replicates", given)
        if self.n_replicates < 2:
            raise MolarError("replicates needs at least two columns. List all that the file has.")

    def _check_method(self) -> None:
        if self.method is None and self.scale is None and self.rscales is None:
            raise MolarError(
                "Say how the replicates were made, with method= (for PISA, method='fay' and "
                "rho=0.5), or give their variance's multiplier as scale=."
            )
        if self.method is not None:
            object.__setattr__(self, "method", str(self.method).lower())
            check_choice("method", self.method, METHOD_NAMES)
        if self.method != "fay" and self.rho is not None:
            raise MolarError("rho is Fay's factor. Use method='fay', or remove rho.")
        if self.method == "fay" and not (_is_number(self.rho) and 0 <= (self.rho or 0) < 1):
            raise MolarError(f"method='fay' needs rho in [0, 1), not {self.rho!r}. PISA's is 0.5.")
        if self.scale is not None and not (_is_number(self.scale) and 0 < self.scale < np.inf):
            raise MolarError(f"scale={self.scale!r} must be a positive number.")
        if not isinstance(self.mse, bool | np.bool_):
            raise MolarError(f"mse={self.mse!r} must be True or False.")
        if self.rscales is not None:
            object.__setattr__(self, "rscales", _checked_rscales(self.rscales, self.n_replicates))


Survey.__init__ = suggests_keywords(Survey.__init__)  # type: ignore[method-assign]


def variance_scale(survey: Survey) -> float:
    """The multiplier of the replicates' sum of squares."""
    n = survey.n_replicates
    by_method: dict[str | None, float] = {
        "fay": 1 / (n * (1 - (survey.rho or 0.0)) ** 2),
        "brr": 1 / n,
        "jk1": (n - 1) / n,
        "bootstrap": 1 / (n - 1),
    }
    return by_method.get(survey.method, 1.0) if survey.scale is None else float(survey.scale)


def by_name(survey: Any, frame: pd.DataFrame) -> tuple[Survey, dict[str, Any]]:
    """Return the survey with column names alone, and the new columns that hold its arrays."""
    if not isinstance(survey, Survey):
        raise MolarError(
            f"survey must be a molarstats.Survey, not a {type(survey).__name__}. "
            "Write survey=ms.Survey(weights=..., clusters=...)."
        )
    added: dict[str, Any] = {}

    def named(value: Any, argument: str, key: str = "") -> Any:
        if value is None or isinstance(value, str):
            return value and get_column(frame, value, f"Survey's {argument}").name
        values = np.full(len(frame), value) if _is_number(value) else value
        name = f"<{key or argument}>"
        added[name] = per_row(frame, values, argument).array
        return name

    def lists_columns(value: Any) -> bool:
        return _is_names(value) and (len(value) != len(frame) or value[0] in frame.columns)

    clusters, strata, replicates = survey.clusters, survey.strata, survey.replicates
    if lists_columns(clusters):
        if len(clusters) > 1:
            raise MolarError(
                f"clusters takes one column, the first-stage units, not {name_some(clusters)}. "
                "Later stages are allowed for within them. If labels repeat between countries or "
                "regions, name those in strata=."
            )
        [clusters] = clusters
    if strata is not None:
        strata = tuple(named(s, "strata") for s in (strata if lists_columns(strata) else [strata]))
    if replicates is not None:
        if not _is_names(replicates):
            table = pd.DataFrame(replicates)
            labelled = isinstance(replicates, pd.DataFrame)
            replicates = [column if labelled else column.to_numpy() for _, column in table.items()]
        replicates = [named(r, "replicates", f"replicate {n}") for n, r in enumerate(replicates, 1)]
    return replace(
        survey,
        weights=named(survey.weights, "weights"),
        clusters=named(clusters, "clusters"),
        strata=strata,
        fpc=survey.fpc if _is_number(survey.fpc) else named(survey.fpc, "fpc"),
        replicates=replicates,
    ), added


def columns_of(survey: Survey | None) -> list[Hashable]:
    """The columns that a survey from `by_name` reads."""
    if survey is None:
        return []
    single = [survey.weights, survey.clusters, survey.fpc]
    names = [name for name in single if isinstance(name, str)]
    return [*names, *(survey.strata or ()), *(survey.replicates or ())]


def _checked_rscales(given: Any, n_replicates: int) -> Floats:
    try:
        values = np.array(np.broadcast_to(np.asarray(given, dtype=float), n_replicates))
    except (TypeError, ValueError) as error:
        raise MolarError(
            f"rscales must be one number for each of the {count(n_replicates, 'replicate')}."
        ) from error
    if not (np.isfinite(values).all() and (values >= 0).all() and values.any()):
        raise MolarError("rscales must be finite, not negative, and not all zero.")
    return values


def _is_names(value: Any) -> bool:
    is_listed = isinstance(value, list | tuple) and len(value) > 0
    return is_listed and all(isinstance(name, str) for name in value)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)
