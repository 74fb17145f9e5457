"""What passes to or from pyvinecopulib has the same values there, or there is a warning."""

import itertools
import json
import warnings

import numpy as np
import pytest
import pyvinecopulib as pv

from jaxcop import Copula
from jaxcop.vines.export import vinecop_fields
from jaxcop.vines.structure import Edge, Link

POINTS = np.asfortranarray(list(itertools.product([0.001, 0.05, 0.5, 0.97, 0.999], repeat=2)))
U, V = POINTS.T.copy()

# For each parameter: the ends of pyvinecopulib's range, and both sides of each limit.
SPECIAL = {
    "gaussian": [[-0.9999, 0, 0.9999]],
    "student": [[-0.9999, 0, 0.9999], [2, 50]],
    "clayton": [[1e-300, 1e-10, 1e-8, 28]],
    "gumbel": [[1, 50]],
    "frank": [[-35, -1e-8, -1e-14, 0, 1e-300, 1e-12, 1e-8, 28, 35]],
    "joe": [[1, 30]],
    "bb1": [[1e-300, 1e-10, 1e-7, 5.7, 7], [1, 5.7, 7]],
    "bb6": [[1, 4, 6], [1, 8]],
    "bb7": [[1, 3.3, 4, 6], [0.01, 1, 25]],
    "bb8": [[1, 3.9, 8], [1e-4, 5e-4, 0.968, 1 - 1e-9, 1]],
    "tawn": [[1e-300, 1e-8, 1e-4, 1], [1e-300, 1e-4, 1], [1, 60]],
}


def assert_same(ours, theirs, tolerance):
    for name in ("pdf", "cdf", "hfunc1", "hfunc2"):
        np.testing.assert_allclose(
            getattr(theirs, name)(POINTS),
            getattr(ours, name)(U, V),
            rtol=tolerance,
            atol=tolerance,
            equal_nan=False,
            err_msg=f"{name} of {ours}",
        )


@pytest.mark.parametrize("family", SPECIAL)
def test_whatever_is_exported_in_silence_has_our_values(family):
    members = [Copula(family, list(params)) for params in itertools.product(*SPECIAL[family])]
    silent = 0
    for ours in members:
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            text = ours.to_vinecopulib_json()
        if not said:
            silent += 1
            # In a corner, pyvinecopulib has only three digits left at the strongest dependence.
            assert_same(ours, pv.Bicop.from_json(text), 1e-3)
    assert silent > len(members) / 2


LIMITS = [
    ("frank", [0], "Independence"),
    ("frank", [-1e-13], "Independence"),
    ("clayton", [1e-10], "Independence"),
    ("tawn", [1e-10, 1e-4, 60], "Independence"),
    ("bb1", [1e-10, 3], "Gumbel"),
    ("bb6", [6, 1], "Joe"),
    ("bb8", [8, 1], "Joe"),
    ("bb8", [1, 1e-4], "Independence"),
    ("bb8", [3, 1e-4], "Frank"),
]


@pytest.mark.parametrize(("family", "params", "limit"), LIMITS)
def test_a_limit_is_exported_as_its_own_family(family, params, limit):
    for rotation in (0, 90, 180, 270):
        ours = Copula(family, params, rotation)
        text = ours.to_vinecopulib_json()
        assert json.loads(text)["fam"] == limit
        assert_same(ours, pv.Bicop.from_json(text), 1e-6)


@pytest.mark.parametrize(("family", "params", "limit"), LIMITS)
@pytest.mark.parametrize("order", [(0, 1), (1, 0)])
def test_a_limit_in_a_vine(family, params, limit, order):
    ours = Copula(family, params, 90)
    edge = Edge(0, 1, frozenset())
    links = [Link(order[0], []), Link(order[1], [edge])]
    fields = vinecop_fields(links, {edge: ours}, [False, False], str)
    theirs = pv.Vinecop.from_json(json.dumps(fields))
    np.testing.assert_allclose(theirs.pdf(POINTS), ours.pdf(U, V), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("family", "params", "rotation"),
    [
        ("frank", [35], 0),
        ("frank", [-35], 90),
        ("bb1", [7, 7], 0),
        ("bb6", [6, 2], 0),
        ("bb7", [6, 1], 180),
        ("bb7", [4, 0.01], 0),
        ("bb8", [8, 0.9999], 0),
        ("tawn", [1e-6, 1e-6, 60], 0),
    ],
)
def test_what_pyvinecopulib_gets_wrong_is_exported_with_a_warning(family, params, rotation):
    with pytest.warns(UserWarning, match=f"{family} lose their digits"):
        text = Copula(family, params, rotation).to_vinecopulib_json()
    assert pv.Bicop.from_json(text).family.name == family


def imported(family, params):
    theirs = pv.Bicop.from_family(getattr(pv.families, family), 0, np.array(params, float)[:, None])
    return Copula.from_json(theirs.to_json())


@pytest.mark.parametrize(
    ("family", "params", "delta"),
    [
        ("frank", [0], 1),
        ("clayton", [1e-10], 1),
        ("bb1", [0, 2], 2),
        ("bb8", [1, 1e-4], 1),
        ("tawn", [0, 1, 60], 1),
        ("tawn", [1, 1, 2], 2),
    ],
)
def test_a_limit_is_imported_with_the_values_of_that_limit(family, params, delta):
    gumbel = pv.Bicop.from_family(pv.families.gumbel, 0, np.array([[float(delta)]]))
    assert_same(imported(family, params), gumbel, 1e-6)


@pytest.mark.parametrize(("family", "params"), [("gaussian", [1]), ("student", [-1, 4])])
def test_a_perfect_correlation_is_not_imported(family, params):
    with pytest.raises(ValueError, match="rho"):
        imported(family, params)
