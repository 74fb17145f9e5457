"""The member of each family that is closest, in KL divergence, to each of many models."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxcop.estimation.descent import INACCURATE, STATUSES, SUCCESS, Fits, descend
from jaxcop.estimation.objective import Objective
from jaxcop.estimation.results import Ranked, best_first, candidate_columns, stacked
from jaxcop.estimation.search import Search
from jaxcop.estimation.stepwise import five_step_search
from jaxcop.estimation.warmup import compile_ahead
from jaxcop.families.base import Family
from jaxcop.families.copula import Copula
from jaxcop.families.registry import Choice, Families, parse_families
from jaxcop.models.base import Model
from jaxcop.models.mixture import Mixture
from jaxcop.models.rules import MOST_NODES, base_rule
from jaxcop.models.tabulate import PIECE, tabulate
from jaxcop.numerics.cells import Cells
from jaxcop.numerics.runtime import even_chunks, in_float64, parallel_map, settings

GOOD, POOR = 0.003, 0.01
VERDICTS = ("good", "borderline", "poor")
COLUMNS = ["model", "family", "rotation", "params", "kl", "kl_error", "verdict", "status"]
STRATEGIES = ("exhaustive", "five_step")
ACCURACY = {"float64": 1e-7, "float32": 1e-5}
_TOLERANCE = 1e-9
# The cells that a chunk, or a round of refinement, may hold.
_MOST_CELLS = 2**18


class Projection(Ranked):
    """The result of `project`: a row for each model and candidate, the closest first."""

    def winners(self) -> pd.DataFrame:
        """The first row of each model."""
        return self._frame.drop_duplicates("model").reset_index(drop=True)

    def copula(self, model: int = 0) -> Copula:
        """The closest copula to the model at this position."""
        return self._copula(self.winners().iloc[model])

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
    base_rule(rule, PIECE)

    def run(chunk: tuple[np.ndarray, Model]) -> pd.DataFrame:
        frame = _project_chunk(chunk[1], choices, strategy, rule, optimizer)
        return frame.assign(model=chunk[0][frame["table"]])

    chunks = _chunks(models)
    compile_ahead(choices)
    frame = pd.concat(parallel_map(run, chunks))
    kl = frame["kl"].to_numpy()
    verdict = np.select([kl < GOOD, kl <= POOR, kl > POOR], VERDICTS, "unknown")
    # A family that only ties with one that it contains ranks behind it.
    merit = kl + 10 * _TOLERANCE * frame["params"].map(len)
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
        largest = max(1, _MOST_CELLS // (2 * PIECE * batch.categories))
        chunks += [
            (positions[part], batch[part]) for part in even_chunks(len(positions), largest, 32)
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
    cells, constant, nodes = _resolved_tables(models, rule)
    search = Search(cells, np.full(len(constant), _TOLERANCE), optimizer)
    if strategy == "five_step":
        found = five_step_search(search, choices, _differs_in_shape(models))
    else:
        found = search.run_choices(choices)
    found = {
        family: fits._replace(value=fits.value + constant[fits.table])
        for family, fits in found.items()
    }
    errors = _refine(models, rule, nodes, found, optimizer)
    parts = [
        # Rounding can leave the divergence of a perfect match just below 0.
        {
            **candidate_columns(family, fits),
            "kl": np.maximum(fits.value, 0),
            "kl_error": errors[family],
        }
        for family, fits in found.items()
    ]
    if not parts:
        raise ValueError("the five steps lead to none of the families asked for; add 'gaussian'")
    return stacked(parts)


def _resolved_tables(models: Model, rule: str) -> tuple[Cells, np.ndarray, np.ndarray]:
    """Tables fine enough to search on, their constants, and the nodes that each needed.

    V is uniform under any model, so the errors in its first moments test a rule for free.
    """
    waiting, nodes, parts = np.arange(*models.batch_shape), PIECE, []
    while len(waiting):
        cells, constant = tabulate(models[waiting], rule, nodes)
        weight, score = cells.weight.reshape(len(waiting), -1), cells.v[2].reshape(len(waiting), -1)
        miss = np.abs((weight * score).sum(1)) + np.abs((weight * score**2).sum(1) - 1)
        fine = np.flatnonzero((miss < 1e-4) | (nodes >= 1024))
        parts.append((waiting[fine], cells.take(fine), constant[fine], np.full(len(fine), nodes)))
        waiting, nodes = np.delete(waiting, fine), 2 * nodes
    order = np.argsort(np.concatenate([part[0] for part in parts]))
    constant, used = (np.concatenate([part[i] for part in parts])[order] for i in (2, 3))
    return Cells.join([part[1] for part in parts]).take(order), constant, used


def _refine(
    models: Model, rule: str, searched: np.ndarray, found: dict[Family, Fits], optimizer: Any
) -> dict[Family, np.ndarray]:
    """Check each fit, in place, with twice the nodes, and solve again there until the two agree."""
    errors = {family: np.full(len(fits.table), np.inf) for family, fits in found.items()}
    accuracy, nodes = ACCURACY[settings().precision], PIECE
    while (nodes := 2 * nodes) <= MOST_NODES[rule]:
        pending = {
            f: (errors[f] > accuracy) & (searched[fits.table] < nodes) for f, fits in found.items()
        }
        tables = np.unique(
            np.concatenate([[], *(found[f].table[mask] for f, mask in pending.items())])
        ).astype(int)
        step = max(1, _MOST_CELLS // (nodes * models.categories))
        for part in (tables[i : i + step] for i in range(0, len(tables), step)):
            cells, constant = tabulate(models[part], rule, nodes)
            objective = Objective(cells)
            for family, fits in found.items():
                lanes = np.flatnonzero(pending[family] & np.isin(fits.table, part))
                if len(lanes):
                    table, tolerance = (
                        np.searchsorted(part, fits.table[lanes]),
                        np.full(len(lanes), _TOLERANCE),
                    )
                    again = descend(
                        family,
                        objective,
                        table,
                        fits.rotation[lanes],
                        fits.params[:, lanes],
                        tolerance,
                        optimizer,
                    )
                    with np.errstate(invalid="ignore"):
                        errors[family][lanes] = np.abs(
                            again.value + constant[table] - fits.value[lanes]
                        )
                    fits.value[lanes], fits.status[lanes] = (
                        again.value + constant[table],
                        again.status,
                    )
                    fits.params[:, lanes] = again.params
    for family, fits in found.items():
        fits.status[~(errors[family] <= accuracy) & np.isin(STATUSES[fits.status], SUCCESS)] = (
            INACCURATE
        )
    return errors
