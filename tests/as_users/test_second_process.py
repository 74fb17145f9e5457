"""Each script runs in a new process, and then in another that finds the first one's compile cache."""

import inspect
import os
import re

import numpy as np
import pytest

import jaxcop as jc
from tests.as_users import calls


@pytest.mark.parametrize("scripts", calls.SCRIPTS, ids=lambda scripts: scripts[0].__name__)
def test_a_second_process_gives_the_same(scripts, new_process, tmp_path_factory):
    def run():
        with new_process() as call:
            results = call(calls.results_of, scripts, tmp_path_factory.mktemp("run"))
        return results, set(new_process.cache.rglob("*.kernel"))

    first, stored = run()
    second, stored_later = run()
    for found, expected in zip(second, first, strict=True):
        np.testing.assert_array_equal(found, expected)
    assert stored and stored_later == stored


def settings():
    return [name for name in os.environ if name.startswith(("XLA_", "JAX"))]


def test_the_process_has_no_settings_but_its_cache(as_user):
    assert as_user(settings) == ["JAXCOP_CACHE"]


def test_the_scripts_hold_every_public_function():
    used = set(re.findall(r"jc\.(\w+)", inspect.getsource(calls)))
    assert {name for name in jc.__all__ if inspect.isfunction(getattr(jc, name))} <= used
