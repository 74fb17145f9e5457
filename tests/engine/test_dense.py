"""The path of a GPU, run on the CPU, against the CPU's own."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import jaxcop as jc
from jaxcop.copulas.registry import get_family
from jaxcop.engine import dense, sizes, solving
from jaxcop.engine.tables import Page
from jaxcop.pairs import chunks
from tests.engine.dense_parity import ALLOWED, compared, latent_pairs, levels
from tests.engine.dense_parity import dense as dense_path
from tests.kl.test_projection import random_mixtures
from tests.vines.test_vines import known_table

SMALL_BUNDLE = get_family("gaussian"), get_family("clayton")


@pytest.fixture(autouse=True)
def small_bundle(monkeypatch):
    """Two families try the switch as well as six, and compile sooner."""
    monkeypatch.setattr(
        dense, "bundle_of", lambda own, dense: SMALL_BUNDLE if own in SMALL_BUNDLE else (own,)
    )


@pytest.mark.parametrize(
    ("work", "families", "precision"),
    [
        ("paper", "bb10", "float64"),
        ("hard", "bb10", "float64"),
        ("hard", "bb10", "float32"),
        ("mixed", "bb10", "float64"),
        *[(kind, "clayton", "float64") for kind in ("tied", "piled", "weighted", "given")],
    ],
)
def test_dense_rounds_give_the_optima_and_statuses_of_the_queue(work, families, precision):
    both = compared(work, families, 12, precision)
    assert both["gap"].max() < ALLOWED[precision]
    assert (both["status"] == both["status_dense"]).all()
    if "se" in both:
        errors = [np.concatenate(both[name].tolist()) for name in ("se", "se_dense")]
        np.testing.assert_allclose(*errors, rtol=2e-3)


def test_a_vine_and_a_bootstrap_are_those_of_the_queue():
    table = known_table(300, 0).iloc[:, :3]
    x, y = latent_pairs(1)

    def results():
        vine = jc.fit_vine(table, families="clayton")
        return vine.loglik, jc.fit(levels(x[0]), y[0], "clayton").adequacy(replicates=79).p_value

    queued = results()
    with dense_path():
        np.testing.assert_allclose(results(), queued, rtol=1e-6)


def test_a_bench_seats_whole_candidates_with_all_their_tiles():
    tile_count = np.array([3, 0, 2, 5], np.int32)
    page = Page(None, np.cumsum(tile_count) - tile_count, tile_count, None, None)
    waiting = np.zeros((4, 4, 2), bool)
    waiting[0, 1, 1] = waiting[1, 0, 0] = waiting[2, 3] = waiting[3, 0] = True

    def seated(waiting, bench):
        with dense_path():
            seats = jax.jit(dense._seats, static_argnums=(2, 3))(page, waiting.ravel(), 2, bench)
        tiles = np.where(seats.has_tile, seats.tile, -1)
        return seats.lane[seats.taken].tolist(), tiles[np.asarray(seats.taken)].tolist()

    # The last table's first lane would fit, but not its sibling.
    assert seated(waiting, 14) == ([3, 3, 3, 8, 22, 22, 23, 23], [0, 1, 2, -1, 3, 4, 3, 4])
    waiting[:3] = False
    assert seated(waiting, 7) == ([24] * 5, [5, 6, 7, 8, 9])


def awkward_batch():
    x, y = latent_pairs(12)
    x = levels(x).astype(float)
    x[1, :50] = y[2, 30:90] = np.nan
    y[3] = np.round(y[3], 2)  # light ties
    y[4] = x[4] + np.linspace(0, 0.5, x.shape[1])  # separated
    x[5, 0] = 7  # a level of one row
    # The rest are for the host.
    y[6] = np.maximum(y[6], 0)
    x[7] = 1
    y[8, 5] = np.inf
    x[9, :20] = -99
    y[10] = 2.5
    x[11, 3:] = np.nan
    return x, y


@pytest.mark.parametrize("on_device", [False, True])
def test_ranks_on_the_device_give_the_fits_errors_and_warnings_of_the_host(on_device, monkeypatch):
    x, y = awkward_batch()

    def fitted(x, y):
        with warnings.catch_warnings(record=True, action="always") as caught:
            fits = jc.fit_many(x, y, "clayton")
        return fits, [str(warning.message) for warning in caught]

    expected, expected_warnings = fitted(x, y)
    left_to_host = []
    read = chunks._read
    monkeypatch.setattr(chunks, "_read", lambda *own: left_to_host.append(own[2]) or read(*own))
    with dense_path(), jax.enable_x64(True):
        found, found_warnings = fitted(*(jax.device_put((x, y)) if on_device else (x, y)))
    assert np.flatnonzero(left_to_host[0]).tolist() == list(range(6, 12))
    assert found_warnings == expected_warnings and len(expected_warnings) == 2
    assert (found.errors, found.separated) == (expected.errors, expected.separated)
    np.testing.assert_array_equal(found.interval_rows, expected.interval_rows)
    columns = ["pair", "family", "rotation", "status", "loglik", "bic"]
    pd.testing.assert_frame_equal(found.winners()[columns], expected.winners()[columns], atol=1e-6)


@pytest.mark.parametrize(("dtype", "scale"), [(np.longdouble, 1), (">f8", 1), (np.float32, 1e-39)])
def test_any_kind_of_float_is_ranked_as_float64(dtype, scale):
    x, y = latent_pairs(12)
    x, y = levels(x).astype(float), (y * scale).astype(dtype)
    expected = jc.fit_many(x, y.astype(float), "clayton").winners()["loglik"]
    with dense_path():
        found = jc.fit_many(x.astype(dtype), y, "clayton").winners()["loglik"]
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_plain_arrays_on_the_device_stay_there(monkeypatch):
    x, y = latent_pairs(12)
    with dense_path(), jax.enable_x64(True):
        arrays = jax.device_put((levels(x).astype(float), y))
        fetched = []
        kind = type(arrays[0])
        value = kind._value
        monkeypatch.setattr(
            kind, "_value", property(lambda a: fetched.append(a.shape) or value.fget(a))
        )
        monkeypatch.setattr("jaxcop.pairs.pairing.PairColumns.on_host", None)
        assert not jc.fit_many(*arrays, "clayton").errors
    assert fetched and not {x.shape, (x.size,)} & set(fetched)


def out_of_memory_above(monkeypatch, most):
    """Returns the sizes of the chunks that were tried."""
    tried = []
    optima = solving._optima

    def limited(tables, *others):
        tried.append(len(tables.tolerance))
        if tried[-1] > most:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory allocating 1 GiB")
        return optima(tables, *others)

    monkeypatch.setattr(solving, "_optima", limited)
    return tried


def test_a_chunk_that_runs_out_of_memory_is_halved(monkeypatch):
    x, y = latent_pairs(12)
    works = [
        lambda: jc.project(random_mixtures(0, 3, 11), "clayton").to_frame(),
        lambda: jc.project(
            random_mixtures(0, 3, 11), "clayton,bb10", strategy="five_step"
        ).to_frame(),
        lambda: jc.fit_many(levels(x), y, "clayton").to_frame(),
        lambda: jc.fit_vine(known_table(300, 0), families="clayton,gumbel").to_frame(),
    ]
    expected = [work() for work in works]
    tried = out_of_memory_above(monkeypatch, 2)
    for work, frame in zip(works, expected, strict=True):
        pd.testing.assert_frame_equal(work(), frame, rtol=1e-5)
    assert tried[:5] == [11, 5, 2, 3, 1]
    with dense_path():
        pd.testing.assert_frame_equal(works[2](), expected[2], rtol=1e-3)


def test_more_problems_than_a_chunk_holds_are_halved(monkeypatch):
    models = random_mixtures(0, 3, 1100)
    expected = jc.project(models, "gaussian").to_frame()
    monkeypatch.setattr("jaxcop.kl.projection.chunks", lambda counts: [slice(0, len(counts))])
    pd.testing.assert_frame_equal(jc.project(models, "gaussian").to_frame(), expected)


def test_one_problem_that_runs_out_of_memory_is_an_error(monkeypatch):
    out_of_memory_above(monkeypatch, 0)
    with pytest.raises(jax.errors.JaxRuntimeError, match="Out of memory"):
        jc.project(random_mixtures(0, 3, 2), "gaussian")


@pytest.mark.parametrize(("gigabytes", "count"), [(1, 10), (8, 1), (30, 1)])
def test_chunks_follow_the_devices_memory(gigabytes, count, monkeypatch):
    monkeypatch.setattr(sizes, "device_memory", lambda: gigabytes * 2**30)
    with dense_path():
        assert len(solving.chunks(np.full(20_000, 60))) == count


def test_a_sweep_computes_adjoining_chunks_together_and_saves_each(tmp_path, monkeypatch):
    example = jc.Study.example("mixtures").model_dump(mode="json", exclude_none=True)
    example["models"][0]["draws"] = 25
    study = jc.Study(**example | {"families": ["clayton"]})
    expected = jc.sweep(study, tmp_path / "queued", chunk_size=10).to_frame()
    tried = out_of_memory_above(monkeypatch, np.inf)
    done = []
    with dense_path():
        found = jc.sweep(study, tmp_path / "dense", chunk_size=10, progress=done.append).to_frame()
    assert tried == [25] and done == [0, 10, 20, 25]
    pd.testing.assert_frame_equal(found.drop(columns="kl_error"), expected.drop(columns="kl_error"))
