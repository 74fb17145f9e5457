"""One law of each kind, beside the same law in SciPy."""

import pytest
from scipy import stats

import jaxcop as jc

LAWS_WITH_REFERENCES = [
    pytest.param(jc.Normal(1, 2), stats.norm(1, 2), id="normal"),
    pytest.param(jc.StudentT(2.5, 1, 2), stats.t(2.5, 1, 2), id="student"),
    pytest.param(jc.SkewNormal(-4, 1, 2), stats.skewnorm(-4, 1, 2), id="skew_normal"),
    pytest.param(jc.ExtremeValue(1, 2), stats.gumbel_r(1, 2), id="extreme_value"),
]
