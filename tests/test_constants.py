"""The manual's table of constants says what the code does."""

import re
from importlib import import_module
from pathlib import Path

import pytest

PAGE = (Path(__file__).parent.parent / "docs" / "methods.md").read_text("utf-8")


def test_each_listed_constant_has_the_value_shown():
    rows = re.findall(r"^\| `([\w.]+)` \| `(\w+)` \| ([\d.]+) \|", PAGE, re.MULTILINE)
    assert len(rows) == PAGE.split("## Constants")[1].count("\n| `") > 0
    for module, name, shown in rows:
        value = getattr(import_module(f"molarstats.{module}"), name)
        assert value == pytest.approx(float(shown), rel=0.001), name
