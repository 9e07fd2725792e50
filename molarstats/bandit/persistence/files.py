"""A bandit's file: what is written, and how it is checked on the way back."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from molarstats.bandit.persistence.state import State
from molarstats.errors import MolarError
from molarstats.storage import archive, pickles
from molarstats.storage.coherence import check_bandit
from molarstats.storage.fitted import pack, unpack
from molarstats.storage.schemas import SchemaReader, pack_encoder, pack_family, unpack_family

_BIT_GENERATORS = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")


def write(bandit: Any, path: str | os.PathLike[str]) -> None:
    """Write the name and arguments of a bandit's class, and all that it has gained since."""
    arguments = dict(bandit._arguments)
    if "family" in arguments:
        arguments["family"] = pack_family(arguments["family"])
    content = {
        "policy": type(bandit).__name__,
        "arguments": arguments,
        "encoder": pack_encoder(bandit._inputs.encoder),
        "instances": list(bandit._slots),
        "state": pack(bandit._state),
        "random": bandit._generator.bit_generator.state,
    }
    archive.write(path, "bandit", content)


def read(
    path: str | os.PathLike[str], kind: type, trust: bool, functions: Mapping[str, Any]
) -> Any:
    """Return the saved bandit, which must be of the class `kind` or a subclass."""
    policies = {policy.__name__: policy for policy in [*kind.__subclasses__(), kind]}
    if pickles.is_pickle(path):
        source = pickles.read(path, "bandit", trust, functions)
    else:
        source = archive.read(path, "bandit")
    with source as (content, _):
        arguments = content["arguments"]
        if "formula" in arguments:  # `write` never stores one, and the constructor would run it
            raise ValueError("it has a formula among its arguments")
        if "family" in arguments:
            arguments["family"] = unpack_family(arguments["family"])
        encoder = SchemaReader(trust, functions).encoder(content["encoder"])
        check_bandit(content, encoder)
        if content["policy"] not in policies:
            raise MolarError(f"'{path}' holds a {content['policy']}. Use Bandit.load.")
        bandit = policies[content["policy"]](**arguments)
        bandit._inputs = replace(bandit._inputs, encoder=encoder)
        bandit._slots = {label: slot for slot, label in enumerate(content["instances"])}
        bandit._state = unpack(State, content["state"])
        bandit._generator = _generator(content["random"])
    return bandit


def _generator(stored: dict[str, Any]) -> np.random.Generator:
    if stored["bit_generator"] not in _BIT_GENERATORS:
        raise ValueError("its random generator is of an unknown kind")
    bits = getattr(np.random, stored["bit_generator"])()
    bits.state = stored
    return np.random.Generator(bits)
