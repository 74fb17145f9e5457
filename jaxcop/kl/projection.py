"""The member of each family that is closest, in KL divergence, to each of many models."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import optax
import pandas as pd

from jaxcop.copulas.copula import Copula
from jaxcop.copulas.families.base import Family
from jaxcop.copulas.registry import GAUSSIAN, ROTATIONS, Choice, Families, parse_families
from jaxcop.engine import HANDICAP, Candidates, Fits, chunks, solve
from jaxcop.kl.mixture import Mixture
from jaxcop.laws.model import Model
from jaxcop.laws.rules import check_rule
from jaxcop.numerics.types import Flags, Floats, Integers
from jaxcop.results import Ranked, best_first, candidate_columns, in_order, row_of, verdicts
from jaxcop.runtime.devices import in_float64
from jaxcop.runtime.haste import hasty_if, is_small
from jaxcop.runtime.progress import Progress, tally
from jaxcop.runtime.threads import map_chunks

_PROBES = parse_families("gaussian,gumbel,frank,plackett")
COLUMNS = ["model", "family", "rotation", "params", "kl", "kl_error", "verdict", "status"]
STRATEGIES = ("exhaustive", "five_step")
# About as many as a model's first quadrature rule has.
_CELLS_IN_A_CATEGORY = 20


def _five_step_candidates(
    fit: Callable[[Sequence[Choice]], dict[Family, Fits]],
    choices: Sequence[Choice],
    asymmetric: Flags,
) -> dict[Family, Candidates]:
    """Those of `choices` that the steps lead to.

    `fit` projects the models on the probes of steps 1 to 3. `asymmetric` marks the models of step 5.
    """

    def by_rotation(fits: Fits) -> Floats:
        kl = np.full((len(asymmetric), len(ROTATIONS)), np.inf)
        kl[fits.problem, fits.rotation // 90] = fits.value
        return kl

    probes = fit(_PROBES)
    best = {family.name: by_rotation(fits) for family, fits in probes.items()}
    rho = probes[GAUSSIAN].params[:, 0]
    # The paper orients each model to positive dependence, which leaves two rotations.
    oriented = np.arange(len(ROTATIONS)) % 2 == (rho < 0)[:, None]
    baseline = best["gaussian"][:, :1]
    heavy_corner = oriented & (best["gumbel"] < baseline)
    opposite = np.roll(heavy_corner, 2, axis=1)
    light_tails = np.minimum(best["frank"], best["plackett"])[:, :1] < baseline
    reached = {
        # Clayton's heavy corner is opposite to Gumbel's and Joe's; BB1 and BB7 have both.
        "clayton": opposite,
        **dict.fromkeys(("joe", "bb6"), heavy_corner),
        **dict.fromkeys(("bb1", "bb7"), heavy_corner | opposite),
        **dict.fromkeys(("bb8", "bb10"), oriented & light_tails),
        **dict.fromkeys(("tawn", "skew_normal"), asymmetric[:, None]),
    }
    wanted = {
        choice.family: choice.suited(rho, doubt=1e-300) & reached.get(choice.family.name, True)
        for choice in choices
    }
    return {family: Candidates.where(mask) for family, mask in wanted.items() if mask.any()}


@dataclass(frozen=True, repr=False)
class Projection(Ranked):
    """The result of `project`: a row for each model and candidate, the closest first.

    `to_frame()` has the columns `model`, `family`, `rotation`, `params`, `kl`, `kl_error`, `verdict`
    and `status`. `kl_error` is the last change in `kl` as the quadrature was refined. The verdict is
    "good" under 0.003, "poor" over 0.01, and "borderline" between.

    Examples:
        >>> model = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], 2))
        >>> projection = jc.project(model, "gaussian,gumbel")
        >>> projection.copula(0).family, projection.copula(0, "gaussian").params.round(3)
        ('gumbel', array([0.817]))
    """

    def winners(self) -> pd.DataFrame:
        """Return the row of the closest candidate to each model."""
        return self._winners.copy()

    def copula(self, model: int = 0, candidate: str | None = None) -> Copula:
        """Return the closest copula to the model at this position, among all or within one `candidate`.

        That is a name such as "bb1_180". "bb1" is its best rotation.
        """
        winner = self._winners.iloc[model]
        if candidate is None:
            return self._copula(winner)
        return self._copula(row_of(self._frame[self._frame["model"] == winner["model"]], candidate))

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
    optimizer: optax.GradientTransformation | None = None,
    progress: Progress = False,
) -> Projection:
    """Find the member of each copula family that is closest, in KL divergence, to each model.

    Args:
        models: A model, a batch of models, or a list of either. They are numbered from 0, a batch
            in C order.
        families: Names such as "gumbel" or "bb1_180", or the groups "simple" and "all". Give a list,
            or join them with commas.
        strategy: "exhaustive" fits them all. "five_step" is the paper's search, which skips some.
        rule: The quadrature rule: "sinh", "legendre" or "hermite".
        optimizer: Any optax optimiser, in place of the built-in one.
        progress: True for a bar, or a function that is called with the number of models done.

    Returns:
        A row for each model and candidate, the closest first. A candidate is a family in one rotation.

    Examples:
        >>> model = jc.Mixture([0.5, 0.2, 0.3], jc.Normal([1, 3, 6], 2))
        >>> table = jc.project(model, "gaussian,gumbel").to_frame()
        >>> table[["family", "rotation", "kl", "verdict"]].round(4)
             family  rotation      kl     verdict
        0    gumbel         0  0.0080  borderline
        1  gaussian         0  0.0180        poor
        2    gumbel       180  0.0325        poor
    """
    choices = parse_families(families)
    if strategy not in STRATEGIES:
        raise ValueError(f"strategy must be one of {', '.join(STRATEGIES)}, not {strategy!r}")
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise ValueError(
            f"optimizer must be an optax optimiser such as optax.lbfgs(), not {optimizer!r}"
        )
    check_rule(rule)

    batches = _batches(models)
    method = _Method(choices, strategy, rule, optimizer)
    parts = [
        _Batch(batch.positions[part], batch.models[part])
        for batch in batches
        for part in chunks(
            np.full(len(batch.positions), _CELLS_IN_A_CATEGORY * batch.models.categories)
        )
    ]
    count = sum(len(batch.positions) for batch in batches)
    small = is_small(count, costly=any(choice.family.costly for choice in choices))
    with hasty_if(small), tally(progress, count, "models") as done:
        work = done.counting(method.project, lambda chunk: len(chunk.positions))
        frames = [frame for frame in map_chunks(work, parts) if frame is not None]
    if not frames:
        raise ValueError("the five steps lead to none of the families asked for; add 'gaussian'")
    return Projection(in_order(frames, "model"))


class _Batch(NamedTuple):
    """Models of one kind and number of categories, and their positions in the user's input."""

    positions: Integers
    models: Model


def _batches(models: Model | Sequence[Model]) -> list[_Batch]:
    given = list(models) if np.iterable(models) and not isinstance(models, Model) else [models]
    kinds: defaultdict[Hashable, list[_Batch]] = defaultdict(list)
    count = 0
    for i, model in enumerate(given):
        if not isinstance(model, Model):
            raise ValueError(
                f"models[{i}] must be a Mixture, an OrdinalRegression or a CopulaModel, not {model!r}"
            )
        flat = jax.tree.map(lambda leaf: np.asarray(leaf, float), model).flattened()
        (size,) = flat.batch_shape
        kinds[jax.tree.structure(flat), flat.categories].append(
            _Batch(count + np.arange(size), flat)
        )
        count += size
    if not count:
        raise ValueError("models is empty")
    return [
        jax.tree.map(lambda *leaves: np.concatenate(leaves), *alike) for alike in kinds.values()
    ]


def single_models(models: Model | Sequence[Model]) -> list[Model]:
    """Return each model that `project` would number, in that order."""
    found = {
        position: batch.models[i]
        for batch in _batches(models)
        for i, position in enumerate(batch.positions.tolist())
    }
    return [found[position] for position in range(len(found))]


def _differs_in_shape(models: Model) -> Flags:
    """Mixtures whose components differ in more than location: the paper's sign of asymmetry."""
    if not isinstance(models, Mixture):
        return np.zeros(models.batch_shape, bool)
    _, *shapes = jax.tree.leaves(models.components)
    return np.any([np.ptp(leaf, axis=1) > 0 for leaf in shapes], axis=0)


class _Method(NamedTuple):
    """The checked options of `project`."""

    choices: list[Choice]
    strategy: str
    rule: str
    optimizer: optax.GradientTransformation | None

    def project(self, chunk: _Batch) -> pd.DataFrame | None:
        """The rows of one chunk, or None if no candidate is left to fit."""
        fit = partial(solve, chunk.models, rule=self.rule, optimizer=self.optimizer)
        candidates: Sequence[Choice] | Mapping[Family, Candidates] = self.choices
        if self.strategy == "five_step":
            candidates = _five_step_candidates(fit, self.choices, _differs_in_shape(chunk.models))
        if not candidates:
            return None
        parts = []
        for family, fits in fit(candidates).items():
            # Rounding can leave the divergence of a perfect match just below 0.
            kl = np.maximum(fits.value, 0)
            merit = kl + HANDICAP * len(family.parameters)
            parts.append(
                candidate_columns(family.name, fits, kl=kl, kl_error=fits.error, merit=merit)
            )
        frame = best_first(parts, "merit")
        verdict = verdicts(frame["kl"].to_numpy())
        return frame.assign(model=chunk.positions[frame["problem"]], verdict=verdict)[COLUMNS]
