"""Tables drawn from known vines by pyvinecopulib, and its own fit of a table."""

import numpy as np
import pandas as pd
import pyvinecopulib as pv
from scipy import stats

from experiments.peer import SIMPLE, ends_of

_ROTATED = {"clayton", "gumbel", "joe", "bb1", "bb7"}


def _pair_copula(rng, tau):
    name = rng.choice(["gaussian", "student", "frank", *sorted(_ROTATED)])
    rho = np.sin(np.pi / 2 * tau)
    two = {
        "student": [rho, 4],
        "bb1": [2 / (1 - tau) ** 0.5 - 2, (1 - tau) ** -0.5],
        "bb7": [1 + tau, 0.02 + 1.5 * tau],
    }
    family = getattr(pv.BicopFamily, name)
    params = np.c_[two[name]] if name in two else pv.Bicop(family=family).tau_to_parameters(tau)
    rotation = int(rng.choice([0, 90, 180, 270])) if name in _ROTATED else 0
    return pv.Bicop(family=family, rotation=rotation, parameters=params)


def seeded_table(seed, n, columns, trees=None, ordinal=True):
    """A random vine whose dependence fades from tree to tree.

    With `ordinal`, every other column is cut into 2 to 7 levels.
    """
    rng = np.random.default_rng(seed)
    structure = pv.RVineStructure.sample(columns, seeds=[seed + 1])
    copulas = [
        [_pair_copula(rng, rng.uniform(0.3, 0.7) * 0.6**tree) for _ in range(columns - 1 - tree)]
        for tree in range(trees or columns - 1)
    ]
    u = pv.Vinecop.from_structure(structure=structure, pair_copulas=copulas).sample(
        n, seeds=[seed + 1]
    )
    table = {}
    for i, column in enumerate(u.T):
        cuts = np.cumsum(rng.dirichlet(np.full(rng.integers(2, 8), 4.0)))[:-1]
        table[f"c{i}"] = (
            stats.gamma.ppf(column, 3) if i % 2 or not ordinal else np.digitize(column, cuts)
        )
    return pd.DataFrame(table)


def peer_data(table):
    """Its matrix of upper and then lower ends, and its types. Columns of integers are ordinal."""
    kinds = ["ordinal" if table[name].dtype.kind == "i" else "continuous" for name in table]
    lower, upper = zip(*map(ends_of, table.to_numpy().T, kinds, ["auto"] * len(kinds)), strict=True)
    types = ["d" if (a < b).any() else "c" for a, b in zip(lower, upper, strict=True)]
    return np.asfortranarray(np.column_stack([*upper, *lower])), types


def peer_fit(table, threads):
    data, types = peer_data(table)
    families = [getattr(pv.BicopFamily, name) for name in ["indep", *SIMPLE]]
    controls = pv.FitControlsVinecop(
        family_set=families,
        selection_criterion="aic",
        num_threads=threads,
    )
    return pv.Vinecop.from_data(data, controls=controls, var_types=types)
