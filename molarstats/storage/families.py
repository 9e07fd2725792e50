"""A statsmodels family as plain data: its class, link, variance function and valid range."""

from typing import Any

import numpy as np

from molarstats.deferred import sm_families, stats
from molarstats.design import ranges
from molarstats.design.response import FAMILY_NAMES, Family, check_family
from molarstats.errors import MolarError
from molarstats.groupfit.families import link_name

_LINKS = {
    name.lower(): name
    for name in (
        "Logit", "Power", "InversePower", "Sqrt", "InverseSquared", "Identity", "Log", "LogC",
        "CDFLink", "Probit", "Cauchy", "CLogLog", "LogLog", "NegativeBinomial",
    )
}  # fmt: skip
_LINK_ALIASES = {
    "inverse_power": "inversepower",
    "inverse_squared": "inversesquared",
    "nbinom": "negativebinomial",
}
_LINK_PARAMETERS = {"power": "power", "negativebinomial": "alpha"}
_FAMILY_PARAMETERS = {"NegativeBinomial": ("alpha",), "Tweedie": ("var_power", "eql")}


def pack_family(family: Family | None) -> dict[str, Any] | None:
    if family is None:
        return None
    name, link = type(family).__name__, link_name(family)
    link = _LINK_ALIASES.get(link, link)
    is_own = all(type(part).__module__.startswith("statsmodels.") for part in (family, family.link))
    parameter = getattr(family.link, _LINK_PARAMETERS.get(link, ""), None)
    if link == "cdflink":
        parameter = getattr(family.link.dbn, "name", "")
        is_own &= type(getattr(stats, parameter, None)) is type(family.link.dbn)
    if not is_own or name not in FAMILY_NAMES or link not in _LINKS:
        raise MolarError(
            f"Only statsmodels' own families and links can be saved, not {name} with "
            f"{type(family.link).__name__}. Use pickle for this one."
        )
    settings = {key: getattr(family, key) for key in _FAMILY_PARAMETERS.get(name, ())}
    packed = {"name": name, "settings": settings, "link": link, "link_parameter": parameter}
    if ranges.is_as_shipped(family):
        return packed
    if (variance := ranges.variance_of(family)) is None:
        raise MolarError(
            f"This {name} family has a variance function of your own, which a file cannot hold. "
            "Take one from sm.families.varfuncs, or use pickle."
        )
    return packed | {"variance": variance, "valid": ranges.given_range(family)}


def unpack_family(packed: dict[str, Any] | Family | None) -> Family | None:
    if packed is None or isinstance(packed, sm_families.Family):  # a pickle's may be the user's own
        return packed
    name = FAMILY_NAMES[FAMILY_NAMES.index(packed["name"])]
    parameter = packed["link_parameter"]
    if packed["link"] == "cdflink":
        parameter = getattr(stats, parameter)
        if not isinstance(parameter, stats.rv_continuous):
            raise ValueError("the link's distribution is not a distribution")
    link = getattr(sm_families.links, _LINKS[packed["link"]])(
        *([] if parameter is None else [parameter])
    )
    settings = {key: packed["settings"][key] for key in _FAMILY_PARAMETERS.get(name, ())}
    numbers = [*settings.values(), *([] if packed["link"] == "cdflink" else [parameter or 0])]
    if not np.isfinite(np.array([*numbers, packed.get("variance", (0, 0))[1]])).all():
        raise ValueError("its family has a parameter that is not a number")
    family = getattr(sm_families, name)(link=link, check_link=False, **settings)
    if "variance" in packed:
        family.variance = ranges.make_variance(*packed["variance"])
        family.valid = list(packed["valid"] or family.valid)
    return check_family(family)
