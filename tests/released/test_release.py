"""Programs and files from a release still work.

Each folder holds what the commit of its name offered and wrote. Never regenerate or edit its files.
"""

import json
import math
import shutil
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from tests.released.surface import list_surface

CANDIDATE = ["model", "family", "rotation"]

KL_TOLERANCE = 2e-7
# A search may stop once it has less than this left to gain in KL.
LEAST_GAIN = 1e-9
# The least eigenvalue of the Hessian of KL in the parameters is 0.023 among the resumed fits.
LEAST_CURVATURE = 0.02
# A step d away from a minimum costs at least curvature * d**2 / 2.
PARAMETER_TOLERANCE = math.sqrt(2 * LEAST_GAIN / LEAST_CURVATURE)

FIRST_SUMMARY = """\
12 models, 48 fits

Is the closest family good enough?
  good                   4   33.3%  KL < 0.003
  borderline             0    0.0%
  poor                   8   66.7%  KL > 0.01

Which family is closest?
  bb1                    5   41.7%
  bb1_180                5   41.7%
  gumbel_180             1    8.3%
  gaussian               1    8.3%

Every fit converged or ended on a bound."""

SECOND_SUMMARY = """\
12 models, 48 fits

Is the closest family good enough?
  good                   1    8.3%  KL < 0.003
  borderline             2   16.7%
  poor                   9   75.0%  KL > 0.01

Which family is closest?
  bb1                    5   41.7%
  gaussian               4   33.3%
  bb1_180                3   25.0%

Every fit converged or ended on a bound."""


class Release(NamedTuple):
    folder: Path
    seed: int
    summary: str
    models_done: list[int]  # as the unfinished sweep resumes


FIRST = Release(Path(__file__).with_name("b2411c1"), 4, FIRST_SUMMARY, [5, 10, 12])
SECOND = Release(Path(__file__).with_name("7b1d8e9"), 5, SECOND_SUMMARY, [4, 8, 12])


@pytest.fixture(params=[FIRST, SECOND], ids=lambda release: release.folder.name)
def release(request):
    return request.param


@pytest.fixture
def study(release):
    return jc.Study.from_toml(release.folder / "study.toml")


@pytest.fixture
def stored(release):
    return pd.read_parquet(release.folder / "finished" / "results.parquet")


@pytest.fixture
def finished(release, tmp_path):
    return shutil.copytree(release.folder / "finished", tmp_path / "finished")


@pytest.fixture
def unfinished(release, tmp_path):
    return shutil.copytree(release.folder / "unfinished", tmp_path / "unfinished")


@pytest.fixture(scope="module")
def offered(tmp_path_factory):
    return set(list_surface(tmp_path_factory.mktemp("surface")))


def test_every_line_of_the_surface_is_still_offered(release, offered):
    promised = (release.folder / "surface.txt").read_text().splitlines()
    assert promised
    assert [line for line in promised if line not in offered] == []


def test_the_study_opens_with_its_content(release, study):
    assert study.seed == release.seed
    assert study.families == ["gaussian", "bb1", "survival_gumbel"]
    assert study.strategy == "exhaustive"
    assert study.rule == "sinh"
    assert study.count == 12
    manifest = json.loads((release.folder / "finished" / "manifest.json").read_text())
    assert study == jc.Study(**manifest["study"])
    assert study.model_dump(mode="json", exclude_none=True) == manifest["study"]


def test_the_study_draws_the_same_models(study, stored):
    _, parameters = study.expand()
    expected = stored.drop_duplicates("model", ignore_index=True)
    expected = expected.drop(
        columns=["family", "rotation", "params", "kl", "kl_error", "verdict", "status"]
    )
    pd.testing.assert_frame_equal(parameters, expected, check_like=True, rtol=1e-14, atol=0)


def test_the_copula_opens_with_its_values():
    text = (FIRST.folder / "copula.json").read_text()
    copula = jc.Copula.from_json(text)
    assert copula.family == "tawn"
    assert copula.rotation == 90
    np.testing.assert_array_equal(copula.params, [0.3, 0.8, 2.5])
    # The value that the release gave, which fixes the order of the parameters and the rotation.
    assert float(copula.cdf(0.3, 0.6)) == pytest.approx(0.12145336723510658, rel=1e-12)
    assert json.loads(copula.to_json()) == json.loads(text)


def opened(kind, name):
    """A stored object of the second release. Written again, it must hold all that the file did."""

    def content(text):
        # The last digit of a spline's knots depends on the processor.
        return json.loads(text, parse_float=lambda number: f"{float(number):.12g}")

    text = (SECOND.folder / name).read_text()
    loaded = kind.from_json(text)
    expected = content(text)
    unknown = {"decimal": None, "day_first": None, "open_ends": {}, "missing": [], "labels": {}}
    if kind is jc.FitResult:
        expected |= {"format_version": 2, "margins": [own | unknown for own in expected["margins"]]}
    if kind is jc.Vine:
        margins = [own["margin"] | unknown for own in expected["variables"]]
        edges = [
            own | {"edf": str(len(own["params"])), "n": expected["n"], "spline": None}
            for own in expected["edges"]
        ]
        expected |= {"format_version": 3, "variables": margins, "edges": edges}
        expected |= {
            "predictor_count": None,
            "widening": "1",
            "blending": "0",
            "imputation_widening": "1",
            "design_effect": "1",
        }
        expected |= {"weighted": False, "complete_rows": True}
    assert content(loaded.to_json()) == expected
    return loaded


def predicted_by_release(call):
    """The values have ten decimals."""
    expected = json.loads((SECOND.folder / "expected.json").read_text())
    (found,) = (values for key, values in expected.items() if key.startswith(call))
    return np.array(found)


def test_the_spline_opens_with_its_values():
    spline = opened(jc.SplineCopula, "spline.json")
    assert spline.cdf(0.3, 0.6) == pytest.approx(predicted_by_release("spline.cdf"), abs=1e-10)


def test_the_fit_opens_and_predicts_as_it_did():
    fit = opened(jc.FitResult, "fit.json")
    assert fit.levels == ["low", "mid", "high"] and fit.best.family == "spline"
    expected = predicted_by_release("fit.predict_proba")
    np.testing.assert_allclose(fit.predict_proba([0, 1.5]), expected, rtol=0, atol=1e-10)


def test_the_vine_opens_and_predicts_as_it_did():
    vine = opened(jc.Vine, "vine.json")
    found = vine.quantile({"grade": ["low", "high"], "age": [35.0, 52.0]}, [0.5, 0.9])
    expected = predicted_by_release("vine.quantile")
    # That release's margin did not keep its mean. The correction moves a quantile only between
    # the same two values of the sample.
    pay = json.loads(vine.to_json())["variables"][0]["values"]
    np.testing.assert_array_equal(np.searchsorted(pay, found), np.searchsorted(pay, expected))


def test_the_finished_sweep_reads_whole(release, finished, study, stored):
    sweep = jc.Sweep(finished)
    pd.testing.assert_frame_equal(sweep.to_frame(), stored, check_exact=True)
    winners = stored.drop_duplicates("model", ignore_index=True)
    pd.testing.assert_frame_equal(sweep.winners(), winners, check_exact=True)
    assert sweep.summary() == release.summary
    assert sweep.study == study
    assert sweep.manifest == json.loads((finished / "manifest.json").read_text())


def test_the_finished_sweep_writes_its_csv(finished, stored):
    path = jc.Sweep(finished).write_csv()
    assert path == finished / "results.csv"
    written = pd.read_csv(path, converters={"params": json.loads})
    expected = stored.assign(params=stored["params"].map(list))
    pd.testing.assert_frame_equal(written, expected, check_exact=True)


def test_the_unfinished_sweep_resumes_to_the_same_results(release, unfinished, study, stored):
    with pytest.raises(ValueError, match="no finished"):
        jc.Sweep(unfinished)
    (chunk_file,) = (unfinished / "chunks").iterdir()
    chunk = pd.read_parquet(chunk_file)

    models_done = []
    resumed = jc.sweep(study, unfinished, progress=models_done.append).to_frame()

    assert models_done == release.models_done
    pd.testing.assert_frame_equal(resumed.head(len(chunk)), chunk, check_exact=True)
    assert_same_fits(resumed, stored)
    assert_same_ranking(resumed, stored)


def assert_same_fits(found, stored):
    """Both hold the same candidates, in any order, with the same outcomes."""
    found = found.sort_values(CANDIDATE, ignore_index=True)
    stored = stored.sort_values(CANDIDATE, ignore_index=True)
    assert list(found.columns) == list(stored.columns)
    estimates = ["params", "kl", "kl_error"]
    pd.testing.assert_frame_equal(
        found.drop(columns=estimates), stored.drop(columns=estimates), rtol=1e-14, atol=0
    )
    np.testing.assert_allclose(found["kl"], stored["kl"], rtol=0, atol=KL_TOLERANCE)
    assert found["kl_error"].between(0, np.inf, inclusive="left").all()
    for params, expected in zip(found["params"], stored["params"], strict=True):
        np.testing.assert_allclose(params, expected, rtol=0, atol=PARAMETER_TOLERANCE, strict=True)


def assert_same_ranking(found, stored):
    """The rows stand in the stored order, except that candidates with equal KL may swap."""
    np.testing.assert_array_equal(found["model"], stored["model"])
    in_found_order = found[CANDIDATE].merge(stored, on=CANDIDATE, how="left")
    # Mirror images of a family tie on a symmetric model, up to rounding.
    np.testing.assert_allclose(in_found_order["kl"], stored["kl"], rtol=0, atol=1e-12)
