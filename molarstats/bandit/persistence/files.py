"""A bandit's file: what is written, and how it is checked on the way back."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from molarstats.bandit.persistence.state import State
from molarstats.bandit.policies.instances import Slots
from molarstats.design.formula.encoder import Encoder
from molarstats.storage import archive, pickles
from molarstats.storage.coherence import check_bandit
from molarstats.storage.schemas import SchemaReader, pack_encoder, pack_family, unpack_family

_BIT_GENERATORS = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")


@dataclass(frozen=True)
class Saved:
    """A bandit, as the name and `arguments` of its class and all that it has gained since."""

    policy: str
    arguments: dict[str, Any]
    encoder: Encoder | None
    slots: Slots
    state: State
    generator: np.random.Generator


def write(path: str | os.PathLike[str], saved: Saved) -> None:
    arguments = dict(saved.arguments)
    if "family" in arguments:
        arguments["family"] = pack_family(arguments["family"])
    content = {
        "policy": saved.policy,
        "arguments": arguments,
        "encoder": pack_encoder(saved.encoder),
        "instances": list(saved.slots),
        "state": saved.state.packed(),
        "random": saved.generator.bit_generator.state,
    }
    archive.write(path, "bandit", content)


@contextmanager
def read(
    path: str | os.PathLike[str], trust: bool, functions: Mapping[str, Any]
) -> Iterator[Saved]:
    """What goes wrong within the block is reported as damage to the file."""
    if pickles.is_pickle(path):
        source = pickles.read(path, "bandit", trust, functions)
    else:
        source = archive.read(path, "bandit")
    with source as (content, _):
        arguments = content["arguments"]
        if "formula" in arguments:  # `write` never stores one, and the constructor would run it
            raise ValueError("it has a formula among its arguments")
        if isinstance(arguments.get("family"), dict):  # a pickle holds the family itself
            arguments["family"] = unpack_family(arguments["family"])
        encoder = SchemaReader(trust, functions).encoder(content["encoder"])
        check_bandit(content, encoder)
        slots = {label: slot for slot, label in enumerate(content["instances"])}
        state = State.unpacked(content["state"])
        generator = _generator(content["random"])
        yield Saved(content["policy"], arguments, encoder, slots, state, generator)


def _generator(stored: dict[str, Any]) -> np.random.Generator:
    if stored["bit_generator"] not in _BIT_GENERATORS:
        raise ValueError("its random generator is of an unknown kind")
    bits = getattr(np.random, stored["bit_generator"])()
    bits.state = stored
    return np.random.Generator(bits)
