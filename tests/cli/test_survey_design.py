"""`jaxcop correlations`, and the flags of a survey's design."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from tests.pairs.test_design import DESIGN, TABLE

FLAGS = "--sampling-weights", "w", "--strata", "stratum", "--clusters", "cluster"


def test_the_commands_give_the_functions_results(jaxcop, tmp_path):
    path = tmp_path / "survey.csv"
    TABLE.rename(columns={"y": "=y"}).to_csv(path, index=False)
    expected = jc.polyserial(TABLE["x"], TABLE["y"], **DESIGN)
    code, out, _ = jaxcop("correlations", path, *FLAGS, "--out", tmp_path, "--covariance")
    assert code == 0 and f"{expected.se:.3f}" in out and "24 clusters" in out
    matrix = pd.read_csv(tmp_path / "matrix.csv", index_col=0)
    assert matrix.loc["x", "'=y"] == pytest.approx(expected.rho, abs=1e-6)
    covariance = pd.read_csv(tmp_path / "covariance.csv", index_col=0)
    assert np.sqrt(covariance.iloc[0, 0]) == pytest.approx(expected.se, rel=1e-3)
    fields = json.loads(jaxcop("correlations", path, *FLAGS, "--json")[1])
    assert fields["pairs"][0]["status"] == "converged" and len(fields["thresholds"]) == 3

    pair = "--ordinal", "x", "--continuous", "=y", "--families", "gaussian"
    fields = json.loads(jaxcop("fit", path, *pair, *FLAGS, "--adequacy", "--json")[1])
    assert fields["candidates"][0]["se"] == pytest.approx([expected.se])
    assert fields["adequacy"]["p_value"] > 0.05
    code, _, error = jaxcop("correlations", path, "--strata", "cluster", "--clusters", "cluster")
    assert code == 1 and "each have only one cluster" in error
