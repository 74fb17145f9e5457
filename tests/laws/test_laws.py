"""The location-scale laws against SciPy, and the errors for bad parameters."""

import numpy as np
import pytest

import jaxcop as jc
from tests.laws.references import LAWS_WITH_REFERENCES


@pytest.mark.parametrize(("law", "reference"), LAWS_WITH_REFERENCES)
def test_cdf_and_density_match_scipy(law, reference):
    y = reference.ppf(np.linspace(1e-6, 1 - 1e-6, 50))
    np.testing.assert_allclose(law.cdf(y), reference.cdf(y), rtol=1e-8)
    np.testing.assert_allclose(law.logpdf(y), reference.logpdf(y), rtol=1e-10)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jc.Normal(0, [[1, 1], [1, 1], [1, 0]]), "scale must be positive.* model 2"),
        (lambda: jc.Normal([0, np.nan]), "loc must be finite"),
        (lambda: jc.StudentT([3, 4], [0, 1, 2]), "shapes of df"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
