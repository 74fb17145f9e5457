"""The member of each family that is closest, in KL divergence, to each of many models."""

from collections import ChainMap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
import optax
import pandas as pd

from jaxcop.copulas.copula import Copula
from jaxcop.copulas.families.base import Family
from jaxcop.copulas.registry import GAUSSIAN, ROTATIONS, Choice, Families, parse_families
from jaxcop.engine import HANDICAP, Candidates, Fits, chunks, solve
from jaxcop.kl.cells import ROWS, ModelCells, as_samples
from jaxcop.kl.mixture import Mixture
from jaxcop.kl.spline import closest_splines
from jaxcop.laws.batch import Numbered, numbered
from jaxcop.laws.model import Model, PairModel
from jaxcop.laws.rules import check_rule
from jaxcop.numerics.types import Flags, Floats
from jaxcop.pairs.ranking import candidates_of
from jaxcop.pairs.spline.basis import KNOTS
from jaxcop.pairs.spline.copula import SPLINE, SplineCopula
from jaxcop.results import (
    Ranked,
    best_first,
    candidate_columns,
    in_order,
    require_success,
    row_of,
    verdicts,
)
from jaxcop.runtime.devices import in_float64
from jaxcop.runtime.haste import hasty_if, is_small
from jaxcop.runtime.progress import Progress, tally
from jaxcop.runtime.threads import map_chunks

_PROBES = parse_families("gaussian,gumbel,frank,plackett")
COLUMNS = ["model", "family", "rotation", "params", "kl", "kl_error", "verdict", "status"]
EXPECTED = "a model of two variables, such as a Mixture (one with predictors goes to project_vine)"
STRATEGIES = ("exhaustive", "five_step")
# About as many as a model's first quadrature rule has.
_CELLS_IN_A_CATEGORY = 20
_Wanted: TypeAlias = Sequence[Choice] | Mapping[Family, Candidates]
_Fit: TypeAlias = Callable[[_Wanted], dict[Family, Fits]]


def _five_step_candidates(
    fit: _Fit,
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

    _splines: Mapping[int, SplineCopula] = field(default_factory=dict)

    def winners(self) -> pd.DataFrame:
        """Return the row of the closest candidate to each model."""
        return self._winners.copy()

    def copula(self, model: int = 0, candidate: str | None = None) -> Copula | SplineCopula:
        """Return the closest copula to the model at this position, among all or within one `candidate`.

        That is a name such as "bb1_180". "bb1" is its best rotation.
        """
        row = self._winners.iloc[model]
        if candidate is not None:
            row = row_of(self._frame[self._frame["model"] == row["model"]], candidate)
        if row["family"] != SPLINE or not self._splines:
            return self._copula(row)
        require_success(row)
        return self._splines[row["model"]]

    def _heading(self) -> str:
        count = self._frame["model"].nunique()
        return f"KL projection of {count:,} model{'s' * (count != 1)}"


@in_float64
def project(
    models: PairModel | Sequence[PairModel],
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
            or join them with commas. "spline" asks for the spline copula.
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
    choices, spline = candidates_of(families)
    if strategy not in STRATEGIES:
        raise ValueError(f"strategy must be one of {', '.join(STRATEGIES)}, not {strategy!r}")
    if optimizer is not None and not hasattr(optimizer, "update"):
        raise ValueError(
            f"optimizer must be an optax optimiser such as optax.lbfgs(), not {optimizer!r}"
        )
    check_rule(rule)

    batches = numbered(models, PairModel, EXPECTED)
    method = _Method(choices, spline, strategy, rule, optimizer)
    parts = [
        batch.part(part)
        for batch in batches
        for part in chunks(np.full(len(batch.positions), _cell_count(batch.models)))
    ]
    count = sum(len(batch.positions) for batch in batches)
    small = is_small(count, costly=any(choice.family.costly for choice in choices))
    with hasty_if(small), tally(progress, count, "models") as done:
        work = done.counting(method.project, lambda chunk: len(chunk.positions))
        found = map_chunks(work, parts)
    frames = [frame for frame, _ in found if frame is not None]
    if not frames:
        raise ValueError("the five steps lead to none of the families asked for; add 'gaussian'")
    return Projection(in_order(frames, "model"), dict(ChainMap(*(own for _, own in found))))


def _cell_count(models: PairModel) -> int:
    return _CELLS_IN_A_CATEGORY * models.categories * max(models.y_levels, 1)


def _differs_in_shape(models: PairModel) -> Flags:
    """Mixtures whose components differ in more than location: the paper's sign of asymmetry."""
    if not isinstance(models, Mixture):
        return np.zeros(models.batch_shape, bool)
    _, *shapes = jax.tree.leaves(models.components)
    return np.any([np.ptp(leaf, axis=1) > 0 for leaf in shapes], axis=0)


class _Method(NamedTuple):
    """The checked options of `project`."""

    choices: list[Choice]
    spline: bool
    strategy: str
    rule: str
    optimizer: optax.GradientTransformation | None

    def project(
        self, chunk: Numbered[PairModel]
    ) -> tuple[pd.DataFrame | None, dict[int, SplineCopula]]:
        """The rows of one chunk, or None if no candidate is left to fit; and its splines, by position."""
        fitted = [
            (family.name, len(family.parameters), fits)
            for family, fits in self._families(chunk.models).items()
        ]
        splines = {}
        if self.spline:
            fits, found = closest_splines(chunk.models, self.rule)
            fitted.append((SPLINE, len(KNOTS), fits))
            splines = dict(zip(chunk.positions.tolist(), found, strict=True))
        if not fitted:
            return None, splines
        parts = []
        for name, size, fits in fitted:
            # Rounding can leave the divergence of a perfect match just below 0.
            kl = np.maximum(fits.value, 0)
            merit = kl + HANDICAP * size
            parts.append(candidate_columns(name, fits, kl=kl, kl_error=fits.error, merit=merit))
        frame = best_first(parts, "merit")
        verdict = verdicts(frame["kl"].to_numpy())
        frame = frame.assign(model=chunk.positions[frame["problem"]], verdict=verdict)
        return frame[COLUMNS], splines

    def _families(self, models: PairModel) -> dict[Family, Fits]:
        fit: _Fit = partial(_fit_tables, models, self.optimizer)
        if isinstance(models, Model):
            fit = partial(solve, models, rule=self.rule, optimizer=self.optimizer)
        candidates: _Wanted = self.choices
        if self.choices and self.strategy == "five_step":
            candidates = _five_step_candidates(fit, self.choices, _differs_in_shape(models))
        return fit(candidates) if candidates else {}


def _fit_tables(
    models: PairModel, optimizer: optax.GradientTransformation | None, candidates: _Wanted
) -> dict[Family, Fits]:
    """A table is fitted as a large sample, whose likelihood falls short of the table's own by the divergence."""
    (count,) = models.batch_shape
    tables = [ModelCells.of(models[i]) for i in range(count)]
    entropy = np.array([own.entropy for own in tables])
    return {
        family: fits._replace(
            value=entropy[fits.problem] + fits.value / ROWS, error=fits.error / ROWS
        )
        for family, fits in solve(as_samples(tables), candidates, optimizer=optimizer).items()
    }
