"""Project many models onto vines, and lay the vines out as tables."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxcop.copulas.registry import ROTATIONS, Families
from jaxcop.kl.multivariate.model import RESPONSE, ResponseModel
from jaxcop.laws.batch import Numbered
from jaxcop.numerics.status import Status, succeeded
from jaxcop.pairs.ranking import candidates_of
from jaxcop.results import in_order, verdicts
from jaxcop.runtime.devices import widened
from jaxcop.runtime.haste import hasty_if, is_small
from jaxcop.runtime.progress import Progress, tally
from jaxcop.runtime.threads import even_chunks, map_chunks
from jaxcop.vines.limit.contest import Contest, rows_of
from jaxcop.vines.limit.refinement import CLOSE, CLOSE_SHARE, NODES_AT_ONCE, Refinement, Vines
from jaxcop.vines.limit.trees import Order

EDGE_COLUMNS = ["tree", "first", "second", "given", "family", "rotation", "params", "gain"]
NO_SPLINE = "the spline is no candidate for the edges of a model's vine"
_MOST_MODELS_IN_A_CHUNK = 500
_FEWEST_MODELS_IN_A_CHUNK = 8


class VineTables(NamedTuple):
    """A row for each model, and a row for each edge of each model. Both begin with the column `model`."""

    models: pd.DataFrame
    edges: pd.DataFrame


def project_vines(
    batches: Sequence[Numbered[ResponseModel]],
    families: Families,
    order: Sequence[str] | None,
    progress: Progress = False,
) -> VineTables:
    """Call it in float64."""
    choices, spline = candidates_of(families)
    if spline:
        raise ValueError(NO_SPLINE)
    parts = []
    by_rule = (
        Numbered(batch.positions[chosen], models)
        for batch in batches
        for chosen, models in batch.models.by_rule()
    )
    for batch in by_rule:
        contest = Contest.of(choices, thorough=len(batch.models.names) == 1)
        refinement = Refinement(batch.models, orders_of(batch.models.names, order), contest)
        most = widened(int(np.clip(NODES_AT_ONCE // refinement.nodes, 1, _MOST_MODELS_IN_A_CHUNK)))
        slices = even_chunks(len(batch.positions), most, _FEWEST_MODELS_IN_A_CHUNK)
        parts += [(batch.part(own), refinement) for own in slices]

    def project(part: tuple[Numbered[ResponseModel], Refinement]) -> VineTables:
        chunk, refinement = part
        tables = _tabulated(chunk, refinement, refinement.settled(chunk.models))
        done.add(len(chunk.positions))
        return tables

    count = sum(len(batch.positions) for batch in batches)
    nodes = sum(len(chunk.positions) * refinement.nodes for chunk, refinement in parts)
    small = is_small(count, nodes, any(choice.family.costly for choice in choices))
    with hasty_if(small), tally(progress, count, "models") as done:
        found = map_chunks(project, parts)
    models, edges = zip(*found, strict=True)
    # A table without rows would turn the others' numbers into objects.
    edges = tuple(own for own in edges if len(own)) or edges
    return VineTables(in_order(models, "model"), in_order(edges, "model"))


def orders_of(names: Sequence[str], order: Sequence[str] | None) -> list[Order]:
    """The one that is asked for, or else all."""
    if order is None:
        return list(itertools.permutations(range(len(names))))
    if isinstance(order, str) or sorted(map(str, order)) != sorted(names):
        raise ValueError(
            f"order must list each of the predictors {list(names)} once, not {order!r}"
        )
    return [tuple(map(names.index, order))]


def _tabulated(chunk: Numbered[ResponseModel], refinement: Refinement, vines: Vines) -> VineTables:
    names = [*chunk.models.names, RESPONSE]
    contest = refinement.contest
    families = np.array([family.name for family in contest.families], object)
    every = np.arange(len(chunk.positions))
    best = vines.best
    finite = np.isfinite(vines.kl[every, best])
    # Rounding can leave the divergence of a perfect match just below 0.
    kl = np.where(finite, np.maximum(vines.kl[every, best], 0), np.nan)
    error = np.where(finite, vines.error[every, best], np.nan)
    status = np.where(error <= CLOSE + CLOSE_SHARE * kl, Status.CONVERGED, Status.INACCURATE)
    in_doubt = np.asarray(verdicts(kl - 2 * error) != verdicts(kl + 2 * error))
    edges = []
    for number in np.unique(best[finite]):
        models = np.flatnonzero(finite & (best == number))
        for edge in refinement.structure.edges(refinement.orders[number]):
            fits = rows_of(vines.fits[refinement.nestings[number]][edge], models)
            winner = contest.winners(fits)
            gain, params, own_status = (own[np.arange(len(models)), winner] for own in fits)
            status[models] = np.where(succeeded(own_status), status[models], own_status)
            family, turn = np.divmod(winner, len(ROTATIONS))
            rows = zip(params.tolist(), contest.sizes[winner], strict=True)
            columns = {
                "model": chunk.positions[models],
                "tree": len(edge.given) + 1,
                "first": names[edge.first],
                "second": names[edge.second],
                "given": [[names[i] for i in edge.given] for _ in models],
                "family": families[family],
                "rotation": 90 * turn,
                "params": [own[:size] for own, size in rows],
                "gain": gain,
            }
            edges.append(pd.DataFrame(columns))
    columns = {
        "model": chunk.positions,
        "order": [
            [names[i] for i in refinement.orders[number]] if known else []
            for number, known in zip(best, finite, strict=True)
        ],
        "kl": kl,
        "kl_error": error,
        "verdict": verdicts(np.where(in_doubt & (status == Status.INACCURATE), np.nan, kl)),
        "status": [Status(own).name.lower() for own in np.where(finite, status, Status.NOT_FINITE)],
    }
    no_edges = pd.DataFrame(columns=["model", *EDGE_COLUMNS])
    return VineTables(pd.DataFrame(columns), pd.concat(edges) if edges else no_edges)
