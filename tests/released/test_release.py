"""Programs and files from a release still work.

The folder b2411c1 holds what that commit offered and wrote. Never regenerate or edit its files.
"""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from tests.released.surface import list_surface

RELEASE = Path(__file__).with_name("b2411c1")
CANDIDATE = ["model", "family", "rotation"]

KL_TOLERANCE = 2e-7
# A search may stop once it has less than this left to gain in KL.
LEAST_GAIN = 1e-9
# The least eigenvalue of the Hessian of KL in the parameters is 0.023 among the resumed fits.
LEAST_CURVATURE = 0.02
# A step d away from a minimum costs at least curvature * d**2 / 2.
PARAMETER_TOLERANCE = math.sqrt(2 * LEAST_GAIN / LEAST_CURVATURE)

SUMMARY = """\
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


@pytest.fixture
def study():
    return jc.Study.from_toml(RELEASE / "study.toml")


@pytest.fixture
def stored():
    return pd.read_parquet(RELEASE / "finished" / "results.parquet")


@pytest.fixture
def finished(tmp_path):
    return shutil.copytree(RELEASE / "finished", tmp_path / "finished")


@pytest.fixture
def unfinished(tmp_path):
    return shutil.copytree(RELEASE / "unfinished", tmp_path / "unfinished")


def test_every_line_of_the_surface_is_still_offered(tmp_path):
    promised = (RELEASE / "surface.txt").read_text().splitlines()
    offered = set(list_surface(tmp_path))
    assert promised
    assert [line for line in promised if line not in offered] == []


def test_the_study_opens_with_its_content(study):
    assert study.seed == 4
    assert study.families == ["gaussian", "bb1", "survival_gumbel"]
    assert study.strategy == "exhaustive"
    assert study.rule == "sinh"
    assert study.count == 12
    manifest = json.loads((RELEASE / "finished" / "manifest.json").read_text())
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
    text = (RELEASE / "copula.json").read_text()
    copula = jc.Copula.from_json(text)
    assert copula.family == "tawn"
    assert copula.rotation == 90
    np.testing.assert_array_equal(copula.params, [0.3, 0.8, 2.5])
    # The value that the release gave, which fixes the order of the parameters and the rotation.
    assert float(copula.cdf(0.3, 0.6)) == pytest.approx(0.12145336723510658, rel=1e-12)
    assert json.loads(copula.to_json()) == json.loads(text)


def test_the_finished_sweep_reads_whole(finished, study, stored):
    sweep = jc.Sweep(finished)
    pd.testing.assert_frame_equal(sweep.to_frame(), stored, check_exact=True)
    winners = stored.drop_duplicates("model", ignore_index=True)
    pd.testing.assert_frame_equal(sweep.winners(), winners, check_exact=True)
    assert sweep.summary() == SUMMARY
    assert sweep.study == study
    assert sweep.manifest == json.loads((finished / "manifest.json").read_text())


def test_the_finished_sweep_writes_its_csv(finished, stored):
    path = jc.Sweep(finished).write_csv()
    assert path == finished / "results.csv"
    written = pd.read_csv(path, converters={"params": json.loads})
    expected = stored.assign(params=stored["params"].map(list))
    pd.testing.assert_frame_equal(written, expected, check_exact=True)


def test_the_unfinished_sweep_resumes_to_the_same_results(unfinished, study, stored):
    with pytest.raises(ValueError, match="no finished"):
        jc.Sweep(unfinished)
    (chunk_file,) = (unfinished / "chunks").iterdir()
    chunk = pd.read_parquet(chunk_file)

    models_done = []
    resumed = jc.sweep(study, unfinished, progress=models_done.append).to_frame()

    assert models_done == [5, 10, 12]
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
