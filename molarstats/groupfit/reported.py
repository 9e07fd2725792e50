"""GroupFits from estimates and covariances that were computed elsewhere."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from molarstats.arrays import Bools, Floats
from molarstats.design.response import Family
from molarstats.groupfit.families import has_unit_dispersion, is_linear
from molarstats.groupfit.fits import GroupFits
from molarstats.linalg.roots import column_norms, householder, row_squares
from molarstats.linalg.solve import RANK_TOLERANCE, solve_roots

# What inverting a covariance can leave of a term that a null direction does not move.
_ROUNDING = 1e-7


@dataclass(frozen=True)
class Report:
    """One group's fit of k terms.

    Attributes
    ----------
    names, params : (k,)
    root : (rank, k)
        A root of the information at dispersion 1.
    dispersion, dispersion_df : float
        The degrees of freedom are infinite if the dispersion is known.
    robust, robust_df : (k, k) or None, and float
        A robust covariance of `params`.
    weight_sum, deviance, pearson : float or None
        None where the site does not say.
    column_sums : (k,) or None
        Of the weighted rows.
    are_averages : bool
        The responses are proportions or rates.
    is_checked : bool
        The rows have shown whether the group is separated.
    runaway, design : (k,) and (any, k), or None
        If it is separated: the site's own estimates, and a root that lacks no direction for that.
    """

    names: tuple[str, ...]
    params: Floats
    root: Floats
    nobs: float
    dispersion: float
    dispersion_df: float
    robust: Floats | None = None
    robust_df: float = 0.0
    converged: bool = True
    perfect: bool = False
    weight_sum: float | None = None
    deviance: float | None = None
    pearson: float | None = None
    are_averages: bool = False
    is_checked: bool = False
    runaway: Floats | None = None
    design: Floats | None = None
    column_sums: Floats | None = None

    def recoded(self, names: Sequence[str], change: Floats) -> "Report":
        """The same fit, for a design that is this one's times `change` (k, len(names))."""
        scale = np.where(column_norms(change) > 0, column_norms(change), 1.0)
        return self._mapped(names, change, np.linalg.pinv(change / scale, 1e-13) / scale[:, None])

    def over(self, names: Sequence[str]) -> "Report":
        """A term that a group does not report gets a column of zeros, as an absent level would."""
        if tuple(names) == self.names:
            return self
        places = {name: n for n, name in enumerate(names)}
        change = np.eye(len(names))[[places[name] for name in self.names]]
        return self._mapped(names, change, change.T)

    def without(self, aliased: Bools) -> "Report":
        """Leave out terms that are combinations of others, which take over their part."""
        root = self.root if self.design is None else self.design
        scale = np.where(column_norms(root) > 0, column_norms(root), 1.0)[~aliased]
        change = np.eye(len(aliased))[:, ~aliased]
        back = change.T.copy()
        parts = np.linalg.lstsq(root[:, ~aliased] / scale, root[:, aliased], RANK_TOLERANCE)[0]
        back[:, aliased] = parts / scale[:, None]
        return self._mapped(np.array(self.names)[~aliased].tolist(), change, back)

    def sharpened(self, scale: Floats, rounding: float = _ROUNDING) -> "Report":
        """Clear the rounding from the directions that `root` lacks, or no term would be estimable.

        A term that they move by less than `rounding`, in columns divided by `scale` (k,), is not
        moved.
        """
        if not 0 < len(self.root) < len(scale):
            return self
        scale = np.where(scale > 0, scale, 1.0)
        root = self.root / scale
        null = np.linalg.svd(root)[2][len(root) :]
        involved = column_norms(null) > max(rounding, _ROUNDING)
        null = np.linalg.svd(null[:, involved], full_matrices=False)[2]
        root[:, involved] -= root[:, involved] @ null.T @ null
        root *= column_norms(root) > _ROUNDING * column_norms(self.root / scale)
        return replace(self, root=root * scale * self.root.any(axis=0))

    def _mapped(self, names: Sequence[str], change: Floats, back: Floats) -> "Report":
        def moved(root: Floats) -> Floats:
            product = root @ change
            # What is left of columns that cancel is rounding, which must not pass for information.
            return product * (
                column_norms(product) > 1e-10 * column_norms(np.abs(root) @ np.abs(change))
            )

        return replace(
            self,
            names=tuple(names),
            params=back @ self.params,
            root=moved(self.root),
            robust=None if self.robust is None else back @ self.robust @ back.T,
            runaway=None if self.runaway is None else back @ self.runaway,
            column_sums=None if self.column_sums is None else self.column_sums @ change,
            design=None if self.design is None else moved(self.design),
        )


def information_root(covariance: Floats, rank: int) -> Floats | None:
    """Return a root (rank, k) of the (pseudo-)inverse; None unless it is positive of that rank."""
    variances = np.diag(covariance)
    if not np.isfinite(covariance).all() or (variances < 0).any() or not variances.any():
        return None
    present = variances > 1e-25 * variances.max() if rank < len(variances) else variances > 0
    scale = np.sqrt(variances[present])
    values, vectors = np.linalg.eigh(covariance[np.ix_(present, present)] / np.outer(scale, scale))
    if not 0 < rank <= len(values) or values[-rank] <= 1e-15 * values[-1]:
        return None
    root = np.zeros((rank, len(variances)))
    if rank == len(values):
        root[:, present] = (vectors / np.sqrt(values)).T / scale
        return root
    factor = scale[:, None] * vectors[:, -rank:] * np.sqrt(values[-rank:])
    if np.linalg.cond(factor) > 1 / RANK_TOLERANCE:  # the site inverted a rounding error
        return None
    root[:, present] = np.linalg.pinv(factor)
    return root


def fits_from_reports(
    reports: Sequence[Report], intercept: int | None, family: Family | None
) -> GroupFits:
    """Gather reports that are over the same terms."""

    def each(name: str, otherwise: Floats | float = np.nan) -> Floats:
        values = np.array([getattr(report, name) for report in reports], dtype=float)
        return np.where(np.isnan(values), otherwise, values)

    n_terms, nobs = len(reports[0].names), each("nobs")
    n_rows = max(n_terms, *(len(report.root) for report in reports))
    augmented = np.zeros((len(reports), n_rows + 1, n_terms + 1))
    for table, report in zip(augmented, reports, strict=True):
        rank = len(report.root)
        table[:rank, :-1], table[:rank, -1] = report.root, report.root @ report.params
        residual = np.nan_to_num(report.dispersion) * max(report.nobs - rank, 0)
        table[-1, -1] = np.sqrt(residual if report.pearson is None else report.pearson)
    weight_sums = nobs
    if intercept is not None and is_linear(family):
        squares = row_squares(augmented[:, :, intercept])
        weight_sums = squares if squares.all() else nobs
    solution = solve_roots(householder(augmented))
    sizes, weight_sums = np.rint(nobs).astype(np.int64), each("weight_sum", weight_sums)
    # Cells that are not estimable are filled in by way of the centre, so then it must be the rows'.
    sums = [report.column_sums for report in reports if report.column_sums is not None]
    needs_sums = len(sums) == len(reports) and not solution.estimable.all()
    column_sums = np.sum(sums, axis=0) if needs_sums else None
    fits = GroupFits.from_least_squares(solution, sizes, nobs, weight_sums, intercept, column_sums)
    fits = replace(
        fits,
        deviance=each("deviance", fits.deviance if is_linear(family) else np.nan),
        dispersion=each("dispersion"),
        dispersion_df=each("dispersion_df"),
        perfect=fits.perfect | (each("perfect") > 0),
        converged=each("converged") > 0,
        separated=np.array([report.runaway is not None for report in reports]),
        is_discrete=has_unit_dispersion(family),
    )
    if all(report.robust is None for report in reports):
        return fits
    noise, df = np.zeros_like(fits.root), fits.df_resid
    for m, (root, report) in enumerate(zip(fits.root, reports, strict=True)):
        if report.robust is None:
            noise[m] = np.diag(root.any(axis=1) * np.nan_to_num(report.dispersion))
        else:
            noise[m], df[m] = root @ report.robust @ root.T, report.robust_df
    return replace(fits, noise=noise, noise_df=np.where(fits.perfect, 0.0, df))
