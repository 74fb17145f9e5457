"""The member of each family that is closest, in KL divergence, to each of many models."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcop.engine.search import Search
from jaxcop.engine.warmup import compile_ahead
from jaxcop.families.copula import Copula
from jaxcop.families.registry import Choice, Families, parse_families
from jaxcop.kl.mixture import Mixture
from jaxcop.kl.model import Model
from jaxcop.kl.refinement import FIRST_NODES, MOST_CELLS, TOLERANCE, Quadrature
from jaxcop.kl.rules import base_rule
from jaxcop.kl.stepwise import five_step_search
from jaxcop.results.tabular import Ranked, best_first, candidate_columns, stacked
from jaxcop.runtime.devices import even_chunks, in_float64, parallel_map

GOOD, POOR = 0.003, 0.01
VERDICTS = ("good", "borderline", "poor")
COLUMNS = ["model", "family", "rotation", "params", "kl", "kl_error", "verdict", "status"]
STRATEGIES = ("exhaustive", "five_step")


class Projection(Ranked):
    """The result of `project`: a row for each model and candidate, the closest first."""

    def winners(self) -> pd.DataFrame:
        """The first row of each model."""
        return self._winners.copy()

    def copula(self, model: int = 0) -> Copula:
        """The closest copula to the model at this position."""
        return self._copula(self._winners.iloc[model])

    def _heading(self) -> str:
        count = self._frame["model"].nunique()
        return f"KL projection of {count:,} model{'s' * (count != 1)}"


@in_float64
def project(
    models: Model | Sequence[Model],
    families: Families = "simple",
    *,
    strategy: str = "exhaustive",
    rule: str = "sinh",
    optimizer: Any = None,
) -> Projection:
    """Minimise the KL divergence from each model over each family and rotation.

    `models` is a model, a batched model (numbered in C order) or a list of either. `strategy` is
    "exhaustive" or the paper's "five_step". `rule` is "sinh", "legendre" or "hermite".
    `optimizer` is any optax optimiser, in place of the built-in one.
    """
    choices = parse_families(families)
    if strategy not in STRATEGIES:
        raise ValueError(f"strategy must be one of {', '.join(STRATEGIES)}, not {strategy!r}")
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise ValueError(
            f"optimizer must be an optax optimiser such as optax.lbfgs(), not {optimizer!r}"
        )
    base_rule(rule, FIRST_NODES)

    def run(chunk: tuple[np.ndarray, Model]) -> pd.DataFrame:
        frame = _project_chunk(chunk[1], choices, strategy, rule, optimizer)
        return frame.assign(model=chunk[0][frame["table"]])

    chunks = _chunks(models)
    compile_ahead(choices)
    frame = pd.concat(parallel_map(run, chunks))
    kl = frame["kl"].to_numpy()
    verdict = np.select([kl < GOOD, kl <= POOR, kl > POOR], VERDICTS, "unknown")
    # A family that only ties with one that it contains ranks behind it.
    merit = kl + 10 * TOLERANCE * frame["params"].map(len)
    return Projection(best_first(frame.assign(verdict=verdict), "model", merit)[COLUMNS])


def _chunks(models: Model | Sequence[Model]) -> list[tuple[np.ndarray, Model]]:
    """Positions and batches of models of one kind and number of categories."""
    given = (
        [models] if isinstance(models, Model) else list(models) if np.iterable(models) else [models]
    )
    kinds, count = defaultdict(list), 0
    for i, model in enumerate(given):
        if not isinstance(model, Model):
            raise ValueError(
                f"models[{i}] must be a Mixture or an OrdinalRegression, not {model!r}"
            )
        flat = jax.tree.map(lambda leaf: np.asarray(leaf, float), model).flattened()
        leaves, structure = jax.tree.flatten(flat)
        kinds[structure, tuple(leaf.shape[1:] for leaf in leaves)].append(
            (count + np.arange(*flat.batch_shape), flat)
        )
        count += flat.batch_shape[0]
    if not count:
        raise ValueError("models is empty")
    chunks = []
    for members in kinds.values():
        positions, batch = jax.tree.map(lambda *leaves: np.concatenate(leaves), *members)
        largest = max(1, MOST_CELLS // (2 * FIRST_NODES * batch.categories))
        # Every chunk pays for as many rounds as its slowest fit, and its families run side by side anyway.
        chunks += [
            (positions[part], batch[part])
            for part in even_chunks(len(positions), largest, largest // 2 + 1)
        ]
    return chunks


def _differs_in_shape(models: Model) -> np.ndarray:
    """Mixtures whose components differ in more than location: the paper's sign of asymmetry."""
    if not isinstance(models, Mixture):
        return np.zeros(models.batch_shape, bool)
    return np.any(
        [np.ptp(leaf, axis=1) > 0 for leaf in jax.tree.leaves(models.components)[1:]], axis=0
    )


def _project_chunk(
    models: Model, choices: list[Choice], strategy: str, rule: str, optimizer: Any
) -> pd.DataFrame:
    quadrature = Quadrature(models, rule)
    search = Search(quadrature.cells, np.full(models.batch_shape, TOLERANCE), optimizer)
    if strategy == "five_step":
        found = five_step_search(search, choices, _differs_in_shape(models))
    else:
        found = search.run_choices(choices)
    parts = [
        # Rounding can leave the divergence of a perfect match just below 0.
        {**candidate_columns(family, fits), "kl": np.maximum(fits.value, 0), "kl_error": error}
        for family, (fits, error) in quadrature.divergences(search, found).items()
    ]
    if not parts:
        raise ValueError("the five steps lead to none of the families asked for; add 'gaussian'")
    return stacked(parts)
