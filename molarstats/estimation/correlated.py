"""Fits whose rows are correlated by more than their main group."""

from dataclasses import replace

from molarstats.design.schema import Schema
from molarstats.estimation import bars, serial
from molarstats.estimation.joint.fitting import fit_jointly
from molarstats.estimation.methods import finitely_fused
from molarstats.estimation.options import Options
from molarstats.estimation.own import own_fits
from molarstats.fusion.base import Fusion
from molarstats.groupfit.fits import GroupFits
from molarstats.groupfit.source import MemorySource, RowSource


def is_correlated(options: Options, schema: Schema) -> bool:
    return schema.ar1 is not None or bars.is_joint(options, schema)


def fit_correlated(
    schema: Schema, source: RowSource, options: Options, plain: GroupFits
) -> tuple[Schema, RowSource, GroupFits, Fusion]:
    """From the `plain` own fits, which take the rows to be independent.

    Gives the schema with any alpha, the rows with AR(1) taken out, the own fits, and the fusion.
    """
    if bars.is_joint(options, schema):
        schema, fits, fusion = fit_jointly(schema, source, options, plain)
        return schema, source, fits, fusion
    assert isinstance(source, MemorySource)
    source, rho = serial.whitened(schema, source, options, plain)
    fits = own_fits(source, schema, options)
    fits = replace(fits, center=plain.center, constant=plain.constant)
    fusion = finitely_fused(options.method, fits, options.settings, None)
    return schema, source, fits, replace(fusion, rho=rho)
