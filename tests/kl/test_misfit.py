"""Pictures and tables of a misfit, the risk of estimators, and calls that take long."""

import signal
import threading
from concurrent.futures import CancelledError

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxcop as jc
from experiments import truths
from experiments.paper_models import CASES, MODELS
from jaxcop.api.risk import _samples
from jaxcop.runtime import progress, threads

E4 = MODELS["E4"]
BEST = next(row for row in CASES["E4"]["minima"] if row["family"] == "gaussian")
GAUSSIAN = jc.Copula("gaussian", BEST["params"])


def test_the_table_and_the_picture_of_a_misfit():
    table = jc.model_misfit(E4, GAUSSIAN)
    assert table["kl"].min() >= 0 and table["kl"].sum() == pytest.approx(BEST["kl"], rel=1e-4)
    rows = table[table["category"] == 1].iloc[100::300]
    laws = stats.norm([1, 3, 6], [4, 6, 3])
    joint = laws.pdf(rows[["y"]]) * [0.3, 0.4, 0.3]
    np.testing.assert_allclose(rows["model"], joint[:, 1] / joint.sum(axis=1))
    np.testing.assert_allclose(rows["model_cdf"], stats.norm.cdf(rows["y"], 3, 6), atol=1e-5)
    v = laws.cdf(rows[["y"]]) @ [0.3, 0.4, 0.3]
    np.testing.assert_allclose(
        rows["copula_cdf"], jc.conditional_cdf(GAUSSIAN, 0.3, 0.7, v), atol=1e-5
    )

    *_, divergence, quantiles = jc.plot_model(E4, GAUSSIAN)
    assert "0.08" in divergence.get_title()
    assert quantiles.lines[1].get_ydata()[0] == pytest.approx(stats.norm.ppf(0.005, 3, 6), abs=0.01)
    with pytest.raises(ValueError, match="not a batch"):
        jc.plot_model(jc.Mixture([0.5, 0.5], jc.Normal([[0, 1]] * 2)), GAUSSIAN)

    # Half of two independent normal scores lie within this circle.
    innermost = jc.plot_copula(jc.Copula("gaussian", 0)).collections[0].get_paths()[-1]
    np.testing.assert_allclose(np.hypot(*innermost.vertices.T), np.sqrt(2 * np.log(2)), atol=0.01)
    plt.close("all")


def test_a_map_says_what_it_pools_and_names_every_winner():
    a, b, c = np.indices((4, 3, 2)).reshape(3, -1)
    winners = pd.DataFrame({"a": a, "b": b, "c": c, "kl": 0.01 + a, "rotation": 90 * a})
    by_kl, by_family = jc.plot_map(
        winners.assign(family=np.array(["joe", "bb1", "bb6"])[b]), "a", "b"
    )
    assert by_kl.texts[0].get_text() == "largest over c"
    assert len({tuple(own.get_facecolor()[0]) for own in by_family.collections}) == 12
    assert "other" not in by_family.get_legend_handles_labels()[1]
    plt.close("all")


def test_the_risk_of_estimators():
    estimators = ["independence", "gaussian", "spline", "empirical_beta"]
    done = []
    risk = jc.estimation_risk(E4, 1000, estimators, replicates=12, progress=done.append).to_frame()
    assert done == [0, 12] and list(risk["used"]) == [12] * 4
    kl, error = risk.set_index("estimator")[["kl", "kl_se"]].T.to_numpy()

    # Independence costs the mutual information, and each estimated parameter adds about 1 / 2n.
    def information(y):
        joint = stats.norm.pdf(y, [1, 3, 6], [4, 6, 3]) * [0.3, 0.4, 0.3]
        return joint @ np.log(joint / joint.sum() / [0.3, 0.4, 0.3])

    assert abs(kl[0] - integrate.quad(information, -50, 50)[0] - 0.001) < 3 * error[0]
    assert kl[3] > 3 * kl[2]

    # The same samples, fitted one by one and summed on SciPy's grid.
    truth = truths.of_mixture("E4")
    with jax.enable_x64(True):
        samples = list(_samples([E4], [None], 1000, 12, jax.random.key(0)))
    fits = [jc.fit(own.x, own.y, "gaussian,spline") for own in samples]
    for name, found in (("gaussian", kl[1]), ("spline", kl[2])):
        expected = np.mean([truth.kl(fit.predict_proba(truth.y, name)) for fit in fits])
        assert found == pytest.approx(expected, abs=5e-5)

    rare = jc.Mixture([0.02, 0.49, 0.49], jc.Normal([0, 1, 2]))
    with pytest.warns(UserWarning, match="lack a category"):
        (used,) = jc.estimation_risk(rare, 35, "gaussian", replicates=40).to_frame()["used"]
    assert 8 < used < 32


def test_progress_counts_the_work_and_says_when_it_compiles(capsys):
    x, y = E4.sample(0, 1000)
    for total, call in [
        (2, lambda report: jc.project([E4, E4], "gaussian", progress=report)),
        (3, lambda report: jc.fit_many(x, [y] * 3, "gaussian", progress=report)),
        (19, lambda report: jc.adequacy(x, y, GAUSSIAN, 19, progress=report)),
        (1, lambda report: jc.screen({"x": x, "y": y}, "gaussian", progress=report)),
    ]:
        done = []
        call(done.append)
        assert done[0] == 0 and done[-1] == total and done == sorted(done)
    with progress.tally(True, 5, "models") as bar, progress.compiling():
        bar.add(2)
    *_, during, _, after = capsys.readouterr().err.split("\r")
    assert "2/5" in during and "compiling" in during and "compiling" not in after


@pytest.mark.skipif(threads.cores() < 2, reason="one core runs no threads")
def test_an_interrupt_does_not_wait_for_the_threads_and_stops_them(request):
    # A process that runs in the background ignores Ctrl-C.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    caller_is_back = threading.Event()
    stopped = threading.Semaphore(0)

    def work(item):
        if item == 1:
            signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        if caller_is_back.wait(60):
            with pytest.raises(CancelledError):
                jc.project(E4, "gaussian")
            stopped.release()

    with pytest.raises(KeyboardInterrupt):
        threads.parallel_map(work, range(2))
    caller_is_back.set()
    assert stopped.acquire(timeout=60) and stopped.acquire(timeout=60)
    assert jc.project(E4, "gaussian").winners()["kl"][0] == pytest.approx(BEST["kl"], abs=1e-7)
