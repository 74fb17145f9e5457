"""The paper's five-step search through the families."""

from collections.abc import Callable, Sequence

import numpy as np

from jaxcop.engine import Candidates, Fits
from jaxcop.families.base import Family
from jaxcop.families.registry import GAUSSIAN, ROTATIONS, Choice, parse_families
from jaxcop.numerics.types import Flags, Floats

_PROBES = parse_families("gaussian,gumbel,frank,plackett")


def five_step_candidates(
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
