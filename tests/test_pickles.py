"""Pickles of each release open through the file format, without that release's modules."""

import gzip
import json
import pickle
import sys
import tarfile
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from fixtures import make_pickles
from helpers import quietly

import molarstats as ms
from molarstats.bandit import Bandit, LinUCBBandit, MOLARBandit
from molarstats.sklearn import MOLARRegressor
from molarstats.storage import archive, pickles

# numpy 2 says this of numpy 1's arrays in protocol 5.
pytestmark = pytest.mark.filterwarnings("ignore:numpy.core.numeric is deprecated")
FIXTURES = Path(__file__).parent / "fixtures"


def members(release):
    with tarfile.open(FIXTURES / release / "pickles.tar.xz") as bundle:
        return {member.name: bundle.extractfile(member).read() for member in bundle}


RELEASES = {release: members(release) for release in ("pickles_v1", "pickles_v2")}
EXPECTED = {release: json.loads(files["expected.json"]) for release, files in RELEASES.items()}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    path = tmp_path_factory.mktemp("rows") / "rows.csv"
    path.write_bytes(RELEASES["pickles_v1"]["rows.csv"])
    return pd.read_csv(path)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "stored"


def check_opens(path, expected, data):
    load = Bandit.load if "choices" in expected else ms.load
    loaded = load(path, trust=True)
    with quietly():
        found = make_pickles.answers(loaded, data)
    assert found.keys() == expected.keys()
    for name, values in expected.items():
        np.testing.assert_allclose(found[name], values, rtol=1e-7, atol=1e-8, err_msg=name)
    return loaded


@pytest.mark.parametrize(
    ("release", "name"), [(release, name) for release in RELEASES for name in EXPECTED[release]]
)
def test_an_old_pickle_gives_its_old_answers_and_goes_on_working(release, name, data, path):
    path.write_bytes(RELEASES[release][name])
    loaded = check_opens(path, EXPECTED[release][name], data)
    with quietly():
        if isinstance(loaded, Bandit):
            loaded.warm_start(data.g, data[["x", "z"]], data.won / 4, data.school % 2)
            assert loaded.nobs == 2 * len(data)
            loaded.save(path)
            assert Bandit.load(path).params.equals(loaded.params)
            return
        assert "Intercept" in str(loaded.summary()) or name == "arrays.pkl"
        loaded.save(path)
        saved = ms.load(path, trust=True, functions={"pd": pd})
        pd.testing.assert_frame_equal(saved.tidy(), loaded.tidy(), rtol=1e-6)


def test_a_pickle_of_this_release_opens_in_the_same_way(data, path):
    with quietly():
        made = [
            (content, make_pickles.answers(value, data))
            for _, content, value in make_pickles.files(data)
        ]
    for content, expected in made:
        path.write_bytes(content)
        check_opens(path, expected, data)


def test_each_pickle_is_migrated_from_the_format_of_its_release(data, path):
    present = pickle.dumps(ms.ols("y ~ x", data, "g").fit("pooled"))
    old = [RELEASES[release]["arrays.pkl"] for release in RELEASES]
    for content, version in zip([*old, present], [1, 2, archive.VERSION], strict=True):
        path.write_bytes(content)
        with pickles.read(path, "results", True, {}) as (_, found):
            assert found == version


@pytest.mark.parametrize("compress", ["gzip", "bz2", "xz"])
def test_compressed_joblib_files_open(compress, data, path):
    result = ms.ols("y ~ x", data, "g").fit("pooled")
    joblib.dump(result, path, (compress, 1))
    assert ms.load(path, trust=True).resid.equals(result.resid)


@pytest.mark.parametrize("release", RELEASES)
def test_a_fused_result_can_be_fused_again(release, data, path):
    path.write_bytes(RELEASES[release]["fused.pkl"])
    own = ms.load(path, trust=True).fit("individual").params
    np.testing.assert_allclose(own, ms.ols("y ~ x", data, "g").fit("individual").params)


def test_a_pickled_estimator_gives_its_result(data, path):
    estimator = MOLARRegressor("g", "x", method="hard").fit(data[["g", "x"]], data.y)
    path.write_bytes(pickle.dumps(estimator))
    np.testing.assert_allclose(ms.load(path, trust=True).predict(data), estimator.predict(data))


class OwnLink(sm.families.links.Log):
    pass


def squash(values):
    return np.tanh(values)


def test_a_pickle_keeps_the_users_own_link_and_functions(data, path, monkeypatch):
    family = sm.families.Poisson(OwnLink())
    result = ms.glm("visits ~ squash(x)", data, "g", family).fit("hard")
    path.write_bytes(pickle.dumps(result))
    loaded = ms.load(path, trust=True)
    np.testing.assert_allclose(loaded.predict(data), result.fittedvalues)
    assert type(loaded._estimation.schema.family.link) is OwnLink
    monkeypatch.delattr(sys.modules[__name__], "squash")
    with pytest.raises(ms.MolarError, match=r"needs test_pickles.squash.*functions=\{'squash'"):
        ms.load(path, trust=True)
    loaded = ms.load(path, trust=True, functions={"squash": np.tanh})
    np.testing.assert_allclose(loaded.predict(data), result.fittedvalues)


class Marks:
    """Leaves a file behind if it is unpickled."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
@pytest.mark.parametrize("wrap", [bytes, gzip.compress])
def test_nothing_is_unpickled_without_trust(protocol, wrap, path):
    mark = path.with_name("mark")
    path.write_bytes(wrap(pickle.dumps([Marks(mark), MOLARBandit(1)], protocol)))
    for load in (ms.load, Bandit.load):
        for trust in (False, "no", 1):
            with pytest.raises(ms.MolarError, match="is a pickle.*trust=True"):
                load(path, trust=trust)
    assert not mark.exists()
    with pytest.raises(ms.MolarError, match="holds a list, not one result or one bandit"):
        ms.load(path, trust=True)
    assert mark.exists()


def test_a_pickle_of_another_kind_names_its_reader(path):
    files = RELEASES["pickles_v1"]
    for name, load, message in (
        ("paper.pkl", ms.load, "holds bandit. Use molarstats.bandit"),
        ("molar.pkl", Bandit.load, "holds results. Use molarstats.load"),
        ("paper.pkl", LinUCBBandit.load, "holds a MOLARBandit"),
    ):
        path.write_bytes(files[name])
        with pytest.raises(ms.MolarError, match=message):
            load(path, trust=True)


@pytest.mark.parametrize("name", ["molar.pkl", "lasso.pkl", "plain.joblib", "zlib.joblib"])
def test_a_truncated_pickle_is_reported(name, path):
    content = RELEASES["pickles_v1"][name]
    for share in (0.1, 0.5, 0.9):
        path.write_bytes(content[: int(share * len(content))])
        with pytest.raises(ms.MolarError, match="truncated or damaged"):
            ms.load(path, trust=True)
