"""Not a test: `log_prob` against mpmath, all over each family's box. It takes [CELLS [FAMILY...]]."""

import sys

import numpy as np

import jaxcop as jc
from jaxcop.copulas.registry import BUILT_IN
from tests.copulas import exact_cells

# Below this log a probability may be given as -inf.
UNDERFLOW = -690


def errors(family, count):
    """Each cell's error, relative where the log is below -1, with the arguments that gave it."""
    rng = np.random.default_rng(27)
    params = exact_cells.draw_params(family.name, rng, count)
    if family.name == "skew_normal":
        # The reference suits moderate parameters only.
        params = rng.uniform(-0.8, 0.8, params.shape)
    ends = exact_cells.draw_ends(rng, count)
    for own, cell in zip(rng.permutation(params), ends.T, strict=True):
        rotation = int(rng.choice(family.rotations))
        truth = float(exact_cells.log_prob(family.name, own, rotation, cell))
        copula = jc.Copula(family.name, own, rotation)
        ours = copula.log_prob(jc.Place(*cell[:2]), jc.Place(*cell[2:]))
        excused = max(ours, truth) < UNDERFLOW and not family.holds_any_tail
        error = 0 if excused else abs(ours - truth) / max(1, -truth)
        yield np.nan_to_num(error, nan=np.inf), copula, cell.tolist(), float(ours), truth


if __name__ == "__main__":
    count, *names = sys.argv[1:] or ["600"]
    for family in BUILT_IN:
        if family.name in names or not names:
            # The references of these need integrals.
            cells = int(count) // (1 if family.name in exact_cells.exact.CDF else 5)
            found = sorted(errors(family, cells), key=lambda row: -row[0])
            print(f"{family.name}: {cells} cells, largest error {found[0][0]:.1e}", flush=True)
            for row in found:
                if row[0] > 1e-7:
                    print("  ", *row)
