"""Joint draws of all groups' coefficients."""

from typing import Any

import numpy as np

from molarstats.arrays import Floats
from molarstats.errors import MolarError
from molarstats.estimation.arguments import whole_number
from molarstats.estimation.pipeline import Estimation
from molarstats.linalg.roots import square_root


def sample_params(estimation: Estimation, size: int, seed: Any) -> Floats:
    size, cells = whole_number("size", size, 1), estimation.uncertainty.cells
    try:
        generator = np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise MolarError(f"seed={seed!r} must be a whole number from 0, or a Generator.") from error
    params = estimation.fusion.params
    n_groups, n_terms = params.shape
    common = square_root(cells.shared) @ generator.standard_normal((n_terms, size))
    noise = generator.standard_normal((n_groups, cells.terms.sum(), size))
    draws = np.tile(common, (n_groups, 1, 1))
    draws[:, cells.terms] = _roots(cells.own) @ noise + cells.loading @ common
    draws = cells.user_columns(draws)
    return np.add(params, draws.transpose(2, 0, 1), order="C")


def _roots(covariances: Floats) -> Floats:
    """Roots (M, q, q) of covariances that may be singular, whatever their terms' sizes."""
    sizes = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2).clip(0))
    units = np.where(sizes > 0, sizes, 1.0)
    values, vectors = np.linalg.eigh(covariances / units[:, :, None] / units[:, None, :])
    return sizes[:, :, None] * vectors * np.sqrt(values.clip(0))[:, None, :]
