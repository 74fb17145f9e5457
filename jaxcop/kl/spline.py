"""The spline copula that is closest to a model."""

import numpy as np

from jaxcop.engine import Fits
from jaxcop.kl.cells import ModelCells, as_samples
from jaxcop.laws.model import PairModel
from jaxcop.numerics.status import Status
from jaxcop.pairs.spline.basis import MOST_LEVELS
from jaxcop.pairs.spline.copula import SplineCopula, unfitted
from jaxcop.pairs.spline.estimation import as_fits, fit_splines

# The spline is fitted on the first of these rules, and judged on each until two agree.
_NODES = (512, 1024, 2048)
_AGREEMENT = 1e-7


def closest_splines(models: PairModel, rule: str) -> tuple[Fits, list[SplineCopula]]:
    """For each of a flat batch, the spline that a very large sample would give. Call it in float64."""
    if models.categories > MOST_LEVELS:
        raise ValueError(f"the spline takes at most {MOST_LEVELS} categories")
    (count,) = models.batch_shape
    splines = [unfitted("not_finite")] * count
    kl, error = np.full((2, count), np.nan)
    for i in range(count):
        cells = ModelCells.of(models[i], rule, _NODES[0])
        if not np.isfinite(cells.entropy):
            continue
        (splines[i],), _ = fit_splines(as_samples([cells]))
        kl[i] = cells.divergence(splines[i])
        for nodes in _NODES[1:]:
            finer = ModelCells.of(models[i], rule, nodes).divergence(splines[i])
            kl[i], error[i] = finer, abs(finer - kl[i])
            if error[i] <= _AGREEMENT:
                break
    fits = as_fits(splines, kl)._replace(error=error)
    fits.status[(fits.status == Status.CONVERGED) & ~(error <= _AGREEMENT)] = Status.INACCURATE
    return fits, splines
