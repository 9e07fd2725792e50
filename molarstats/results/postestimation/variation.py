"""How much groups vary, as a table and in words."""

import numpy as np

from molarstats.arrays import Bools, Floats
from molarstats.errors import count
from molarstats.estimation.pipeline import Estimation
from molarstats.fusion.random_effects import standard_deviations
from molarstats.hierarchy.coordinates import between_terms, is_level


def term_sds(estimation: Estimation) -> Floats | None:
    """Each term's standard deviation (d,) between groups; None without random effects."""
    effects = estimation.fusion.normal
    return None if effects is None else standard_deviations(estimation.fits, effects)


def may_vary(estimation: Estimation) -> Bools:
    """The terms (d,) in which groups were allowed to differ."""
    given, allowed = estimation.options.settings.varying, ~between_groups(estimation)
    return allowed if given is None else allowed & (given | is_level(estimation.fits))


def between_groups(estimation: Estimation) -> Bools:
    """The terms (d,) that only differences between groups inform."""
    fits = estimation.fits
    if estimation.fusion.normal is None:
        return np.zeros(fits.n_terms, dtype=bool)
    return between_terms(fits, (estimation.fusion.quadratic or fits.quadratic).root)


def has_outlying_cells(estimation: Estimation) -> bool:
    """Whether the method lets single cells deviate, as the mixed model and one fit do not."""
    return not (estimation.method.is_one_fit or estimation.method.trusts_model)


def is_separate(estimation: Estimation) -> bool:
    threshold = estimation.fusion.threshold
    return threshold is not None and not np.any(threshold)


def in_words(estimation: Estimation) -> str | None:
    """What the method found or was told about how groups differ; None without random effects."""
    sd, fusion = term_sds(estimation), estimation.fusion
    if sd is None:
        return None
    if is_separate(estimation):
        return "separate fits"
    slopes = ~is_level(estimation.fits)
    words = "groups vary" if sd[slopes].any() else "slopes are common"
    if not slopes.any():
        words = "groups vary" if sd.any() else "groups are alike"
    if n_outlying := int(fusion.deviates.sum()):
        words += f"; {count(n_outlying, 'cell')} left unshrunk"
    return words
