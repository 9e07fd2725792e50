"""What molarstats relies on in patsy beyond its public interface."""

import ast
from pathlib import Path

import numpy as np
import patsy
import pytest

import molarstats as ms
from molarstats.design.formula import patsy_internals

CHANGED = f"patsy {patsy.__version__} changed; mend molarstats/design/formula/patsy_internals.py"


def test_the_parse_tree():
    formula = "y ~ -1 + f(a, b):c ** 2 + 0"
    found = [
        (token.kind, token.n_operands, formula[token.start : token.end])
        for token in patsy_internals.postfix(formula)
    ]
    assert found == [
        ("PYTHON_EXPR", 0, "y"), ("ONE", 0, "1"), ("-", 1, "-1"), ("PYTHON_EXPR", 0, "f(a, b)"),
        ("PYTHON_EXPR", 0, "c"), ("NUMBER", 0, "2"), ("**", 2, "c ** 2"),
        (":", 2, "f(a, b):c ** 2"), ("+", 2, "-1 + f(a, b):c ** 2"), ("ZERO", 0, "0"),
        ("+", 2, formula[4:]), ("~", 2, formula),
    ], CHANGED  # fmt: skip


@pytest.mark.parametrize(
    ("name", "settings", "stored"),
    [
        ("center", {}, {"_sum", "_count"}),
        ("standardize", {}, {"current_n", "current_mean", "current_M2"}),
        ("bs", {"df": 4}, {"_degree", "_all_knots"}),
        ("cr", {"df": 4}, {"_name", "_cyclic", "_all_knots", "_constraints"}),
        ("cc", {"df": 4}, {"_name", "_cyclic", "_all_knots", "_constraints"}),
        ("te", {}, {"_constraints"}),
    ],
)
def test_the_state_of_transforms_has_the_names_in_saved_files(name, settings, stored):
    function, x = getattr(patsy.builtins, name), np.linspace(0, 1, 20)
    assert patsy_internals.is_stateful(function), CHANGED
    first, second = (patsy_internals.new_transform(function) for _ in range(2))
    first.memorize_chunk(x, **settings)
    first.memorize_finish()
    state = patsy_internals.state_of(first)
    assert set(state) == stored, CHANGED
    assert (patsy_internals.spline_shape(state)[0] is not None) == ("df" in settings), CHANGED
    patsy_internals.restore(second, state)
    assert np.allclose(second.transform(x[:3], **settings), function(x, **settings)[:3]), CHANGED


def test_what_c_returns():
    assert patsy_internals.unbox(patsy.builtins.C([1], "how", [2])) == ([1], "how", [2]), CHANGED
    assert patsy_internals.unbox([1]) is None


def test_no_other_file_reaches_into_patsy():
    for source in set(Path(ms.__file__).parent.rglob("*.py")) - {Path(patsy_internals.__file__)}:
        for node in ast.walk(ast.parse(source.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert not node.module.startswith("patsy."), source
            elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "patsy":
                assert node.attr in (*patsy.__all__, "builtins"), source


def test_the_transforms_behind_a_design():
    [info] = patsy.dmatrix("center(x)", {"x": [1.0, 5.0]}).design_info.factor_infos.values()
    found = patsy_internals.transforms_of(info)
    assert [transform.transform(np.zeros(1))[0] for transform in found] == [-3], CHANGED
