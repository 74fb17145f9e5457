import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxcop as jc

MIXTURE = {"kind": "mixture", "weights": [0.5, 0.5], "loc": [0, 1]}
REGRESSION = {"kind": "ordinal_regression", "slope": 1, "intercepts": [-1, 1]}


def test_grids_multiply_out_and_draws_do_not_depend_on_the_slice():
    random = {
        "draws": 1500,
        "weights": {"dirichlet": [2, 6]},
        "loc": {"steps": [3, {"uniform": [1, 2]}]},
        "scale": [1, {"grid": [1, 2]}],
    }
    grids = {
        "slope": {"linspace": [1, 2, 3]},
        "intercepts": {"grid": [[0, 1], [0, 2]]},
        "margin": {"law": "student", "df": 3},
    }
    study = jc.Study(seed=4, families="gaussian,bb1", models=[MIXTURE | random, REGRESSION | grids])
    assert study.count == 3006 and study.fit_count() == (3 * 3006, 5 * 3006)
    models, table = study.expand()
    drawn = table[table["scale_1"] == 2]
    assert stats.kstest(drawn["weights_0"], stats.beta(2, 6).cdf).pvalue > 1e-3
    assert stats.kstest(drawn["loc_1"], stats.uniform(4, 1).cdf).pvalue > 1e-3
    np.testing.assert_array_equal(models[1].slope, [1, 1, 1.5, 1.5, 2, 2])
    np.testing.assert_array_equal(table["intercepts_1"][3000:], [1, 2] * 3)
    pd.testing.assert_frame_equal(
        study.expand(2041, 3003)[1], table[2041:3003].reset_index(drop=True)
    )
    assert jc.Study(**study.model_dump(mode="json", exclude_none=True)) == study


@pytest.mark.parametrize(
    ("block", "message"),
    [
        (MIXTURE | {"scal": 1}, r"models\[0\].scal: unknown key. Did you mean 'scale'"),
        (MIXTURE | {"weights": [0.5, 0.6]}, r"models\[0\].weights: expected .* sum to 1"),
        (MIXTURE | {"scale": {"uniform": [0, 1]}}, "scale: expected positive"),
        (MIXTURE | {"loc": [0, 1, 2]}, "loc has 3 values, but weights has 2"),
        (MIXTURE | {"loc": [0, float("nan")]}, "loc: expected a number"),
        (MIXTURE | {"component": "student"}, "df is needed"),
        (MIXTURE | {"draws": 5}, "no entry is random"),
        (MIXTURE | {"kind": "mix"}, "kind: expected 'mixture'"),
        (MIXTURE | {"loc": [{"linspace": [0, 1, 1e9]}] * 2}, "more than the limit"),
        (
            REGRESSION | {"intercepts": [{"uniform": [0, 2]}, {"uniform": [1, 3]}]},
            "always increase",
        ),
        (
            REGRESSION | {"margin": {"lwa": "normal"}},
            r"margin.lwa: unknown key. Did you mean 'law'",
        ),
    ],
)
def test_a_mistake_names_its_key(block, message):
    with pytest.raises(ValueError, match=message):
        jc.Study(models=[block])


def test_a_kind_of_block_used_as_a_key_is_named():
    with pytest.raises(ValueError, match=r"^mixture: unknown key"):
        jc.Study(models=[MIXTURE], mixture=MIXTURE)
