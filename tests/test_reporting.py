"""What a user sees: summaries in every format, their warnings, and plots."""

import csv
import io
import shutil
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from helpers import families, fit, make_data, quietly
from matplotlib import pyplot
from matplotlib.text import Text

import molarstats as ms
from molarstats.simulate import regression

LABELS = ["<b>", "=1+1", "R&D_1", "$5 \\frac{ $", "[50%] #~^", "Côte d'Ivoire", "東京", '@a,"b"\nc']
PLOTS = [
    "plot_deviations", "plot_forest", "plot_threshold_path", "plot_residuals", "plot_qq",
    "plot_levels", "plot_funnel", "plot_outliers",
]  # fmt: skip


@pytest.fixture(scope="module")
def hostile():
    data = make_data().rename(columns={"x": "$x_1^$ <i>"})
    data["g"] = data.g.map(lambda name: LABELS[int(name[1:])])
    data["f"] = data.f.map({"a": "%", "b": "&", "c": "}"})
    return fit(data, "y ~ Q('$x_1^$ <i>') + f")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.mark.parametrize(("n_groups", "n_terms"), [(5, 3), (5000, 3), (6, 60)])
def test_summary_fits_on_a_screen(n_groups, n_terms):
    s = regression(n_groups, 4 * n_terms, n_terms, 2, seed=0)
    lines = str(ms.MOLAR(s.endog, s.exog, s.groups).fit().summary()).splitlines()
    assert len(lines) <= 60
    assert max(map(len, lines)) <= 100


def test_summary_shows_the_results(result):
    text = str(result.summary())
    [row] = [line.split() for line in text.splitlines() if line.startswith("x ")]
    expected = [
        result.shared_params["x"],
        result.shared_bse["x"],
        0,
        *result.shared_conf_int().loc["x"],
        1,
    ]
    assert np.allclose(np.array(row[1:], float), expected, atol=1e-4)
    assert "slopes are common" in text
    assert f"The estimator kept {result.deviates.to_numpy().sum()} cell" in text
    assert any(line.split()[:2] == ["g1", "x"] for line in text.splitlines())
    assert "calibrated" in text
    assert "Warning" not in text
    assert f"{result.params.loc['g1', 'x']:.4f}" in str(result.summary(group="g1"))
    with pytest.raises(ms.MolarError, match="Did you mean 'g1'"):
        result.summary(group="G1")


def test_summary_warns_when_conditions_fail(data):
    model = ms.ols("y ~ x", data, "g")
    assert "'g7' holds 74% of the weight" in str(model.fit(fusion_weights=[1] * 7 + [20]).summary())
    assert "Over a fifth" in str(model.fit(threshold=0).summary())
    assert "Too few groups (3)" in str(fit(data[data.g < "g3"]).summary())
    counts = ms.glm("I(3 * visits) ~ x + z + f", data, "g", families.Poisson())
    assert "Over-dispersion" in str(counts.fit().summary())
    assert "Over-dispersion" not in str(counts.fit(scale="X2").summary())


def lines_of(summary, first):
    return [line.split() for line in str(summary).splitlines() if line.startswith(first)]


def test_summary_gives_levels_on_the_scale_asked_for(data):
    result = ms.glm("I(y > 0.2) ~ x", data, "g", families.Binomial()).fit()
    for exponentiate in (False, True):
        table = result.level_table(exponentiate=exponentiate)
        [row] = lines_of(result.summary(exponentiate=exponentiate), "highest")
        assert row[1] == table.estimate.idxmax()
        assert np.allclose(np.array(row[2:], float), table.loc[row[1]].iloc[:4], atol=1e-4)
    assert f"{table.estimate['g2']:.4f}" in str(result.summary("g2", exponentiate=True))


def test_summary_lists_the_outlying_cells_under_every_method(data):
    for method in ("molar", "mixed", "pooled", "lasso"):
        result = fit(data, method=method)
        found, summary = result.outlier_test().loc[("g1", "x")], result.summary()
        row = next(row for row in lines_of(summary, "g1") if row[1] == "x")
        expected = [*found[["estimate", "lower", "upper", "expected"]], result.params.x["g1"]]
        assert np.allclose(np.array(row[2:-1], float), expected, atol=1e-4)
        assert float(row[-1]) == pytest.approx(found["statistic"], abs=0.05)
        assert "'g1' is low in x" in summary.notes[0]
        assert "taken together: 'g1'" in summary.notes[0]
        assert not any("Deviating" in name for name, _ in summary.facts)


def test_a_groups_summary_has_only_its_own_notes(data):
    rows = data.assign(binary=data.binary.mask(data.g == "g2", 0), x=data.x.mask(data.index < 3))
    with quietly():
        result = ms.glm("binary ~ x", rows[rows.g != "g7"], "g", families.Binomial()).fit()
        result = result.add_group(rows[rows.g == "g7"])
    notes = {group: " ".join(result.summary(group).notes) for group in (None, "g2", "g3", "g7")}
    for words, group in (("Separation", "g2"), ("Not estimable", "g2"), ("Added after", "g7")):
        assert [name for name, text in notes.items() if words in text] == [None, group]
    assert [name for name, text in notes.items() if "Dropped" in text] == [None]
    assert "'g1'" not in " ".join(fit(data).summary("g3").notes)


def test_pairs_of_labels_print_as_typed(data):
    rows = data.assign(a=data.g.str[1].astype(int) // 4, b=data.g.str[1].astype(int))
    result = ms.ols("y ~ x", rows, ["a", "b"]).fit()
    texts = [str(result.summary()), str(result.summary((0, 1)))]
    for name in ("plot_forest", "plot_levels", "plot_outliers", "plot_deviations"):
        texts += [" ".join(text.get_text() for text in getattr(result, name)().findobj(Text))]
    assert all("(0, 1)" in text and "int64" not in text for text in texts)


def test_a_mixed_models_summary_has_spreads_and_no_cells(data):
    result = fit(data, method="mixed")
    summary, spreads = result.summary(), result.variance_components()["sd"]
    assert "eviat" not in str(summary).replace("standard deviation", "")
    assert lines_of(summary, "x ")[0][-1] == f"{spreads['x']:.4f}"
    assert dict(summary.facts)["SD of Levels"] == f"{spreads['level']:.4f}"
    assert lines_of(result.summary("g3"), "x ")[0][-1] == "shrunk"


def test_html_keeps_labels_as_text(hostile):
    tags, text = set(), []
    parser = HTMLParser()
    parser.handle_starttag, parser.handle_data = lambda tag, _: tags.add(tag), text.append
    parser.feed(hostile.summary()._repr_html_() + hostile.summary("<b>").as_html())
    assert tags == {"div", "table", "caption", "tr", "th", "td", "ol", "li"}
    assert "Q('$x_1^$ <i>')" in text


def test_csv_keeps_labels_as_text_and_numbers_as_numbers(hostile):
    cells = [cell for row in csv.reader(io.StringIO(hostile.summary().as_csv())) for cell in row]
    assert "'=1+1" in cells
    assert not any(cell.startswith(("=", "@", "+")) for cell in cells)
    assert f"{hostile.params.loc['=1+1'].iloc[-1]:.4f}" in cells


def test_latex_escapes_labels(hostile):
    assert r"R\&D\_1" in hostile.summary("R&D_1").as_latex()
    assert r"\$5 \textbackslash{}frac\{ \$" in hostile.summary(LABELS[3]).as_latex()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(hostile, tmp_path):
    body = "\n".join(hostile.summary(group).as_latex() for group in [None, *LABELS])
    (tmp_path / "s.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    )
    done = subprocess.run(
        ["pdflatex", "-halt-on-error", "s.tex"], cwd=tmp_path, capture_output=True, input=b""
    )
    assert done.returncode == 0, done.stdout[-600:]


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize("name", PLOTS)
def test_plots_draw_hostile_labels_on_given_axes(hostile, name):
    figure, ax = pyplot.subplots()
    assert getattr(hostile, name)(ax=ax) is figure
    figure.canvas.draw()  # a label read as mathematics would fail here
    assert ax.has_data()
    assert not any(text.get_text().replace(r"\$", "").count("$") for text in figure.findobj(Text))


def test_plots_show_the_estimates(result):
    lines = {line.get_label(): line.get_xdata() for line in result.plot_forest("x").axes[0].lines}
    assert np.allclose(sorted(lines["own estimate"]), sorted(result.individual_params["x"]))
    assert np.allclose(lines["final, deviates"], result.params.loc["g1", "x"])
    image = result.plot_deviations().axes[0].images[0].get_array()
    assert ((image[:, 2:] != 0) == result.deviates.to_numpy()[:, 1:]).all()


def test_the_heat_map_shows_levels_in_standard_errors(result):
    table = result.level_table()
    [shared] = lines_of(result.summary(), "shared")
    image = result.plot_deviations().axes[0].images[0].get_array()
    assert np.allclose(
        image[:, 0], (table.estimate - float(shared[1])) / table.std_error, atol=0.01
    )


@pytest.mark.parametrize("method", ["molar", "individual", "lasso"])
def test_a_tiny_group_does_not_flatten_the_forest(data, method):
    tiny = pd.DataFrame({"g": "tiny", "x": [1.0, 1.001, 1.002], "y": [0.0, 0.9, 0.3]})
    before, after = (
        np.ptp(fit(rows, "y ~ x", method).plot_forest("x").axes[0].get_xlim())
        for rows in (data, pd.concat([data, tiny]))
    )
    assert after < 2 * before


@pytest.mark.parametrize("name", PLOTS[:2])
def test_group_labels_do_not_overlap_with_500_groups(name):
    s = regression(500, 30, 4, 1, seed=0)
    figure = getattr(ms.MOLAR(s.endog, s.exog, s.groups).fit(), name)()
    figure.canvas.draw()
    boxes = [label.get_window_extent() for label in figure.axes[0].get_yticklabels()]
    assert len(boxes) > 10
    assert not any(box.overlaps(boxes[n - 1]) for n, box in enumerate(boxes))


def test_import_is_light_and_fits_are_quiet():
    script = (
        "import sys, molarstats as ms; s = ms.simulate.regression(5, 30, 3, 1);"
        "ms.MOLAR(s.endog, s.exog, s.groups).fit(threshold='cv').summary();"
        "assert not {'matplotlib', 'sklearn', 'dask'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert done.stdout + done.stderr == b""
