"""The paper's five-step search through the families."""

from collections.abc import Sequence

import numpy as np

from jaxcop.engine.lanes import one_turn
from jaxcop.engine.search import Search
from jaxcop.engine.sizes import TURNS
from jaxcop.families.base import Family
from jaxcop.families.registry import GAUSSIAN, Choice, get_family
from jaxcop.numerics.types import Flags
from jaxcop.runtime.devices import fetch


def five_step_candidates(
    search: Search, choices: Sequence[Choice], asymmetric: Flags
) -> dict[Family, Flags]:
    """Those of `choices` that the steps lead to, as masks of shape (models, TURNS).

    The probes of steps 2 and 3 are fitted on the way. `asymmetric` marks the models of step 5.
    """
    # The paper orients each model to positive dependence, which leaves two rotations.
    oriented = np.arange(TURNS) % 2 == (search.rho < 0)[:, None]
    unrotated = one_turn(search.count, 0)
    gumbel, frank, plackett = map(get_family, ("gumbel", "frank", "plackett"))
    search.run({gumbel: oriented, frank: unrotated, plackett: unrotated})
    values = fetch(
        {family.name: search.optima[family].value for family in (GAUSSIAN, gumbel, frank, plackett)}
    )
    best = {name: value[: search.count, :, 0] for name, value in values.items()}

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
    suited = search.candidates(choices, doubt=1e-300)
    return {family: mask & reached.get(family.name, True) for family, mask in suited.items()}
