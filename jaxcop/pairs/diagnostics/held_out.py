"""Compare candidates by how well they predict the level of rows that they were not fitted to."""

import numpy as np
import pandas as pd

from jaxcop.copulas.copula import Copula, label
from jaxcop.numerics.types import Flags, Floats, Integers
from jaxcop.pairs.diagnostics.categories import in_categories
from jaxcop.pairs.diagnostics.prediction import log_predictions
from jaxcop.pairs.margin import Margin
from jaxcop.pairs.observing import observe_pair
from jaxcop.pairs.pair import Pair
from jaxcop.pairs.ranking import checked_comparison, rank
from jaxcop.pairs.spline.copula import SPLINE
from jaxcop.pairs.surveyed import with_design_effect
from jaxcop.runtime.devices import in_float64
from jaxcop.runtime.limits import require_count

# In place of a fold, for the only row of its level. No model could predict it.
_NEVER_HELD_OUT = -1


@in_float64
def held_out_scores(pair: Pair, copula: Copula, folds: int, seed: int) -> pd.DataFrame:
    """Cross-validate the copula's family, the spline and independence, on a pair without repeats."""
    require_count("folds", folds, 2)
    pair = in_categories(pair)
    has_clusters = pair.design is not None and pair.design.has_clusters
    fold = (_deal_clusters if has_clusters else _deal)(pair, folds, seed)
    name = label(copula.family, copula.rotation)
    scored = fold != _NEVER_HELD_OUT
    if not scored.any():
        raise ValueError(
            f"every level of {pair.x.name} has one {'cluster' if has_clusters else 'row'}, so none can be held out"
        )
    scores = np.zeros((len(fold), 3))
    for held in np.unique(fold[scored]):
        scores[fold == held] = _score_fold(pair, fold == held, copula)

    scores = scores[scored]
    weight = (
        np.ones(len(scores)) if pair.sampling_weights is None else pair.sampling_weights[scored]
    )
    weight = weight / weight.sum()
    gains = scores - scores[:, :1]
    errors = weight * (gains - weight @ gains).T
    if pair.design is not None:
        errors = pair.design.take(scored).contrasts(errors)
    return pd.DataFrame(
        {
            "candidate": [name, SPLINE, "independence"],
            "log_score": weight @ scores,
            "gain": weight @ gains,
            "gain_se": np.linalg.norm(errors, axis=1),
        }
    ).drop_duplicates("candidate")


def _deal(pair: Pair, folds: int, seed: int) -> Integers:
    """Deal the rows of each level over the folds in turn, so that every fit sees every level."""
    shuffled = pair.order[np.random.default_rng(seed).permutation(len(pair.weights))]
    dealt = shuffled[np.argsort(pair.x.codes[shuffled], kind="stable")]
    fold = np.empty(len(dealt), int)
    fold[dealt] = np.arange(len(dealt)) % folds
    return np.where(pair.counts[pair.x.codes] == 1, _NEVER_HELD_OUT, fold)


def _deal_clusters(pair: Pair, folds: int, seed: int) -> Integers:
    """Rows of one cluster would predict each other, so they stay together."""
    assert pair.design is not None
    _, cluster = np.unique(pair.design.cluster, return_inverse=True)
    fold = (np.random.default_rng(seed).permutation(cluster.max() + 1) % folds)[cluster]
    in_folds = pd.Series(fold).groupby(pair.x.codes).transform("nunique").to_numpy()
    return np.where(in_folds == 1, _NEVER_HELD_OUT, fold)


def _score_fold(pair: Pair, held: Flags, copula: Copula) -> Floats:
    """For each held row, its log probability under the family, the spline and independence."""
    rest = pair.take(~held)
    x, y = Margin.of_pair(rest)
    level = pair.x.codes[held]
    of_shares = np.log(np.diff(x.cutpoints))[level]
    if len(y.values) == 1:
        return np.column_stack([of_shares] * 3)

    names = [f"{copula.family}_{copula.rotation}", SPLINE]
    comparison = checked_comparison(names, "aic", pair.sampling_weights is not None, pair.kinds)
    frame, splines = rank(with_design_effect(rest, observe_pair(rest).cells), comparison)
    (params,) = frame["params"][frame["family"] == copula.family]
    models = Copula(copula.family, params, copula.rotation), *splines
    rows = np.arange(len(level))
    logs = [log_predictions(model, x, y, pair.y.values[held])[rows, level] for model in models]
    return np.column_stack([*logs, of_shares])
