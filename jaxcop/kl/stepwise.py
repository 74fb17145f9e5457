"""The paper's five-step search through the families."""

from collections.abc import Sequence

import numpy as np

from jaxcop.engine.descent import Fits
from jaxcop.engine.search import GAUSSIAN, Search
from jaxcop.families.base import Family
from jaxcop.families.registry import Choice, get_family


def five_step_search(
    search: Search, choices: Sequence[Choice], asymmetric: np.ndarray
) -> dict[Family, Fits]:
    """Fit those of `choices` that the steps lead to. `asymmetric` marks the models of step 5."""
    # The paper orients each model to positive dependence, which leaves two rotations.
    turn = (search.rho < 0).astype(int)
    oriented = np.arange(4) % 2 == turn[:, None]
    unrotated = np.tile(np.arange(4) == 0, (len(turn), 1))
    baseline = search.found[GAUSSIAN].value[:, None]
    gumbel, frank, plackett = map(get_family, ("gumbel", "frank", "plackett"))
    probes = search.run({gumbel: oriented, frank: unrotated, plackett: unrotated})

    heavy_corner = np.zeros_like(oriented)
    heavy_corner[oriented] = (probes[gumbel].value.reshape(-1, 2) < baseline).ravel()
    opposite = np.roll(heavy_corner, 2, axis=1)
    light_tails = np.minimum(probes[frank].value, probes[plackett].value)[:, None] < baseline
    reached = {
        # Clayton's heavy corner is opposite to Gumbel's and Joe's; BB1 and BB7 have both.
        "clayton": opposite,
        **dict.fromkeys(("joe", "bb6"), heavy_corner),
        **dict.fromkeys(("bb1", "bb7"), heavy_corner | opposite),
        **dict.fromkeys(("bb8", "bb10"), oriented & light_tails),
        **dict.fromkeys(("tawn", "skew_normal"), asymmetric[:, None]),
    }
    return search.run(
        {
            c.family: search.rotations(c, doubt=1e-300) & reached.get(c.family.name, True)
            for c in choices
        }
    )
