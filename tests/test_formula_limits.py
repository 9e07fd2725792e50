"""Any text as a formula gives a model or a MolarError, and does not expand without bound."""

import random

import numpy as np
import pandas as pd
import pytest
from helpers import assert_same, quietly

import molarstats as ms

NAMES = [f"v{k}" for k in range(26)]


@pytest.fixture(scope="module")
def wide():
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 27)), columns=["y", *NAMES])
    return rows.assign(g=np.arange(60) % 2, k=np.arange(60) % 5, f=list("abc") * 20, one="a")


@pytest.mark.parametrize(
    ("right", "message"),
    [
        (f"({' + '.join(NAMES)}) ** 10", "too large to expand"),
        (" * ".join(NAMES), "too large to expand"),
        (f"({' * '.join(NAMES[:13])}):({' * '.join(NAMES[13:])})", "too large to expand"),
        (":".join(f"C(one + '{name}')" for name in NAMES), "crosses too many"),
        ("v0 + " * 200_000 + "v0", "characters"),
        ("bs(v0, df=10 ** 9)", "df is over the limit"),
        ("cr(v0, 10 ** 5)", "df is over the limit"),
        ("bs(v0, knots=[0], degree=10 ** 8)", "degree is over the limit"),
        ("bs(v0, df=40, degree=30)", "degree is over the limit"),
        ("te(cr(v0, 50), cr(v1, 50), cr(v2, 50))", "125,000 columns"),
        ("C(k, levels=range(10 ** 10))", "levels is over the limit"),
        ("I(v0 + 9 ** 9 ** 9)", "enormous"),
        ("I(v0 + (1 << 10 ** 11))", "enormous"),
        ("I([0] * 10 ** 11)", "enormous"),
        ("I(f * 10 ** 9)", "enormous"),
        ("bs(v0, knots=np.linspace(0, 1, 10 ** 9))", "over the limit"),
        ("I(" + "v0 + " * 3000 + "v0)", "nests too deeply"),
        ("I(" + "-" * 5000 + "v0)", "nests too deeply"),
        ("abs(" * 150 + "v0" + ")" * 150, "nests too deeply"),
        ("v0" + ".abs()" * 5000, "nests too deeply"),
        ("abs(" * 5000 + "v0" + ")" * 5000, "nests too deeply|cannot be read"),
    ],
    ids=lambda text: text[:30],
)
def test_what_is_too_large_is_refused(wide, right, message):
    with quietly(), pytest.raises(ms.MolarError, match=message):
        ms.ols(f"y ~ {right}", wide, "g")


def test_the_limits_lie_above_real_use(wide, tmp_path):
    assert len(ms.ols(f"y ~ ({' + '.join(NAMES)}) ** 2", wide, "g").exog_names) == 352
    assert len(ms.ols(f"y ~ ({' * '.join(NAMES[:5])}) ** 99", wide, "g").exog_names) == 32
    ms.ols("y ~ I(" + "2 * v0 + " * 1499 + "2 * v0)", wide, "g").fit().save(tmp_path / "fit")
    expected = ms.ols("y ~ I(3000 * v0)", wide, "g").fit().fittedvalues
    assert_same(ms.load(tmp_path / "fit").predict(wide), expected)


PIECES = [
    *["v0", "v1", "k", "f", "g", "y", "one"] * 3, *"+++--**/::|^&~.,()[]'`$!\\\n#=<", "**", "||",
    "0", "1", "2", "0.5", "10 ** 9", "é", "\0", "None", "lambda:", "[]", "'a'", ".mean()",
    ".rank()", "df=", "levels=",
]  # fmt: skip
CALLS = ["", "I", "C", "Q", "bs", "cr", "te", "center", "np.log", "poly", "Treatment", "len"]


def random_formula(rng, depth=3):
    if depth == 0 or rng.random() < 0.25:
        return rng.choice(PIECES)
    if rng.random() < 0.4:
        arguments = [random_formula(rng, depth - 1) for _ in range(rng.choice([0, 1, 1, 1, 2]))]
        return f"{rng.choice(CALLS)}({', '.join(arguments)})"
    joint = rng.choice([*"+++-*/:|^ ", "**"])
    return random_formula(rng, depth - 1) + joint + random_formula(rng, depth - 1)


def test_random_text_gives_a_model_or_a_molar_error(wide):
    rng, built = random.Random(0), 0
    for _ in range(2000):
        left = "y" if rng.random() < 0.8 else random_formula(rng, 1)
        formula = f"{left} ~ {random_formula(rng, rng.randint(1, 3))}"
        try:
            with quietly():
                design = ms.ols(formula, wide, "g")._design
        except ms.MolarError:
            continue
        except Exception as error:
            pytest.fail(f"{formula!r} raised {error!r}")
        assert np.isfinite(design.rows.table).all(), formula
        built += 1
    assert built > 100
