"""How far estimates from finite samples are from the model that the samples came from."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd

from jaxcop.copulas.place import categories_of
from jaxcop.data.columns.advice import ignoring_cautions, warn
from jaxcop.kl.cells import nodes_of
from jaxcop.laws.batch import model_at, numbered
from jaxcop.laws.model import Model
from jaxcop.numerics.types import Floats, Integers
from jaxcop.pairs.beta.copula import EmpiricalBeta
from jaxcop.pairs.diagnostics.prediction import held_finite
from jaxcop.pairs.many import fit_pairs
from jaxcop.pairs.pair import MIXED, Reading
from jaxcop.pairs.pairing import line_up
from jaxcop.pairs.ranking import Comparison, checked_comparison
from jaxcop.results import Tabular, succeeded
from jaxcop.runtime.devices import in_float64
from jaxcop.runtime.draws import Seed, as_key, split_keys
from jaxcop.runtime.haste import unhurried
from jaxcop.runtime.limits import MOST_ROWS, require_count
from jaxcop.runtime.progress import Progress, tally
from jaxcop.runtime.threads import parallel_map

EMPIRICAL_BETA = "empirical_beta"
_NODES = 256
# A node with less weight adds nothing, whatever its log probability.
_NEGLIGIBLE = 1e-15
# The samples that are fitted together hold about this many rows.
_ROWS_AT_ONCE = 2_000_000
_SAMPLES_AT_ONCE = 2000
# The empirical beta copula is accurate absolutely, so a smaller probability cannot be told from this.
_LEAST_BETA_PROBABILITY = 1e-15


@dataclass(frozen=True, repr=False)
class Risk(Tabular):
    """The result of `estimation_risk`.

    `to_frame()` has a row for each `model`, `n` and `estimator`. `kl` is the mean divergence, `kl_se`
    its standard error, and `used` the number of samples that held every category.

    Examples:
        >>> model = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], 2))
        >>> jc.estimation_risk(model, 1000, ["gaussian"], replicates=10).to_frame().round(3)
           model     n estimator     kl  kl_se  used
        0      0  1000  gaussian  0.019  0.001    10
    """

    def _heading(self) -> str:
        return "Mean KL divergence from each model to its estimates"


class _Truth(NamedTuple):
    """A rule for one model, as cells in the order of their categories and then of y."""

    y: Floats  # the distinct nodes, increasing
    category: Integers  # of each cell, among those that have weight
    node: Integers
    weight: Floats
    entropy: float  # the mean log P(category | y)


class _Sample(NamedTuple):
    x: Integers
    y: Floats
    truth: _Truth

    def shares(self) -> Floats:
        return np.unique(self.x, return_counts=True)[1] / len(self.x)

    def v(self) -> Floats:
        """Where the sample's ranks put the nodes, as `FitResult.predict_proba` would."""
        return np.interp(
            self.truth.y, np.sort(self.y), np.arange(1, len(self.y) + 1) / (len(self.y) + 1)
        )


@in_float64
@unhurried()
def estimation_risk(
    models: Model | Sequence[Model],
    n: int | Sequence[int] = 1000,
    estimators: str | Sequence[str] = ("gaussian", "simple", "spline"),
    replicates: int = 100,
    *,
    seed: Seed = 0,
    progress: Progress = False,
) -> Risk:
    """Measure by simulation how far, in KL divergence, fits to samples of n rows are from their model.

    It draws samples from each model, fits them, and averages the divergence from the model to the
    fitted P(X | y). The margins are estimated too, so even a true family has a risk. All estimators
    see the same samples.

    Args:
        models: As for `project`, but not a `TableModel`.
        n: The size of a sample, or several sizes.
        estimators: Each is what `fit` takes as `families`, and stands for the best of those by AIC:
            "gaussian", "simple", "spline", "simple,spline". "empirical_beta" is allowed too.
        replicates: The samples of each model and size.
        seed: Their seed.
        progress: True for a bar, or a function that is called with the number of samples done.

    Returns:
        A row for each model, size and estimator.

    Examples:
        >>> model = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], 2))
        >>> risk = jc.estimation_risk(model, 1000, ["gaussian", "spline"], replicates=10)
        >>> risk.to_frame()[["estimator", "kl"]].round(3)
          estimator     kl
        0  gaussian  0.019
        1    spline  0.002
    """
    sizes = list(n) if isinstance(n, Sequence | np.ndarray) else [n]
    names = [estimators] if isinstance(estimators, str) else list(estimators)
    if not sizes or not names:
        raise ValueError("n and estimators must not be empty")
    for size in sizes:
        require_count("n", size, 4, MOST_ROWS)
    require_count("replicates", replicates, 2)
    for name in names:
        if name != EMPIRICAL_BETA:
            _comparison(name)
    batches = numbered(
        models, Model, "a model of two variables with a continuous Y, such as a Mixture"
    )
    listed = [model_at(batches, i) for i in range(sum(len(own.positions) for own in batches))]
    truths = [_truth_of(model) for model in listed]

    rows = []
    with tally(progress, len(listed) * len(sizes) * replicates, "samples") as done:
        for size in map(int, sizes):
            samples = _samples(listed, truths, size, replicates, as_key(seed))
            kls = []
            for group in _groups(samples, min(_SAMPLES_AT_ONCE, max(1, _ROWS_AT_ONCE // size))):
                kls.append(np.column_stack([_divergences(group, name) for name in names]))
                done.add(len(group))
            by_model = np.concatenate(kls).reshape(len(listed), replicates, len(names))
            for model, own in enumerate(by_model):
                rows += [
                    (model, size, name, *_summary(column))
                    for name, column in zip(names, own.T, strict=True)
                ]

    frame = pd.DataFrame(rows, columns=["model", "n", "estimator", "kl", "kl_se", "used"])
    if (frame["used"] < replicates).any():
        warn(
            "Some samples lack a category, which makes their KL infinite, or could not be fitted. "
            "They are left out of the mean; the column `used` counts the others."
        )
    return Risk(frame.sort_values("model", kind="stable", ignore_index=True))


def _comparison(families: str) -> Comparison:
    checked = checked_comparison(families, "aic", weighted=False, kinds=MIXED)
    return checked._replace(errors=False)


def _summary(kls: Floats) -> tuple[float, float, int]:
    found = pd.Series(kls).dropna()
    return found.mean(), found.sem(), len(found)


def _truth_of(model: Model) -> _Truth:
    nodes = jax.device_get(nodes_of("sinh", _NODES, model))
    y, of_node = np.unique(nodes.y, return_inverse=True)
    category, node = np.nonzero(nodes.weight > _NEGLIGIBLE)
    order = np.lexsort((of_node[node], category))
    category, node = category[order], node[order]
    weight = nodes.weight[category, node] / nodes.weight.sum()
    entropy = float(weight @ nodes.log_conditional[category, node])
    return _Truth(y, np.unique(category, return_inverse=True)[1], of_node[node], weight, entropy)


def _samples(
    models: list[Model], truths: list[_Truth], n: int, replicates: int, key: jax.Array
) -> Iterator[_Sample]:
    """Each has its own key, so it is the same whatever else is asked for."""
    for number, (model, truth) in enumerate(zip(models, truths, strict=True)):
        of_model = jax.random.fold_in(jax.random.fold_in(key, number), n)
        for own in split_keys(of_model, replicates):
            x, y = jax.device_get(model.sample(own, n))
            yield _Sample(x, y, truth)


def _groups(samples: Iterator[_Sample], size: int) -> Iterator[list[_Sample]]:
    while group := list(itertools.islice(samples, size)):
        yield group


def _divergences(samples: list[_Sample], estimator: str) -> Floats:
    """NaN for a sample that lacks a category, or has no fit."""
    kls = np.full(len(samples), np.nan)
    whole = [i for i, own in enumerate(samples) if len(own.shares()) == own.truth.category[-1] + 1]
    if not whole:
        return kls
    kept = [samples[i] for i in whole]
    with ignoring_cautions():
        logs = (
            parallel_map(_beta_logs, kept)
            if estimator == EMPIRICAL_BETA
            else _fitted_logs(kept, estimator)
        )
    for i, own in zip(whole, logs, strict=True):
        if own is not None:
            kls[i] = samples[i].truth.entropy - samples[i].truth.weight @ own
    return kls


def _beta_logs(sample: _Sample) -> Floats | None:
    cuts = np.append(0, np.cumsum(sample.shares())).clip(0, 1)
    up_to = EmpiricalBeta.from_mixed(sample.x, sample.y).hfunc2(cuts[:, None], sample.v())
    probabilities = np.diff(up_to, axis=0)[sample.truth.category, sample.truth.node]
    return np.log(np.maximum(probabilities, _LEAST_BETA_PROBABILITY))


def _fitted_logs(samples: list[_Sample], families: str) -> list[Floats | None]:
    """The log probability of each cell of its truth, under each sample's best fit."""
    xs = np.stack([own.x for own in samples])
    ys = np.stack([own.y for own in samples])
    fits = fit_pairs(line_up(xs, ys, None, None), _comparison(families), Reading())
    logs: list[Floats | None] = [None] * len(samples)
    for i in np.flatnonzero(succeeded(fits.winners())).tolist():
        sample = samples[i]
        u = categories_of(sample.shares())[sample.truth.category]
        logs[i] = held_finite(fits.copula(i).log_prob(u, sample.v()[sample.truth.node]))
    return logs
