"""Not a test: how much AIC a vine's edges give away by screening their candidates on coarsened rows.

It reads the package's internals, which experiments/ may not.
"""

import numpy as np
import pandas as pd

import jaxcop as jc
from experiments import auto_mpg_data
from experiments.peer import SIMPLE
from experiments.vine_tables import seeded_table
from jaxcop.runtime.devices import in_float64
from jaxcop.vines.checks import edge_rows


@in_float64
def beside_the_full_search(vine, families):
    """The edges of a vine, with the winner of `fit_uniforms` on the rows of each."""
    winners = []
    for _, (u, v), _ in edge_rows(vine._joint, vine._checked_rows(None)[0]):
        uppers = [own.upper.clip(1e-300, 1 - 1e-16 * (own.above > 0)) for own in (u, v)]
        lowers = [own.lower.clip(max=upper) for own, upper in zip((u, v), uppers, strict=True)]
        result = jc.fit_uniforms(*uppers, *lowers, ["independence", *families])
        best = result.to_frame().iloc[0]
        # Its log-likelihood is that of U given V, where a vine's is relative to independence.
        aic = best["aic"] + 2 * np.log(u.width[u.width > 0]).sum()
        winners.append((best["family"], best["rotation"], aic))
    full = pd.DataFrame(winners, columns=["family_full", "rotation_full", "aic"])
    edges = vine.to_frame().join(full)
    return edges.assign(loss=2 * edges["params"].map(len) - 2 * edges["loglik"] - edges["aic"])


if __name__ == "__main__":
    jc.enable_compile_cache()
    tables = {
        f"seed {seed}, n = {n}": seeded_table(seed, n, 10)
        for seed, n in [(0, 2000), (1, 2000), (2, 300), (3, 300)]
    }
    tables["Auto MPG"] = auto_mpg_data.load()
    for name, table in tables.items():
        vine = jc.fit_vine(table, families=SIMPLE, regularise=False)
        edges = beside_the_full_search(vine, SIMPLE)
        lost = edges[edges["loss"] > 0.01]
        print(
            f"{name}: {len(lost)} of {len(edges)} edges lose over 0.01, "
            f"at most {edges['loss'].max():.2f}; in all {edges['loss'].sum():.2f} of {-vine.aic:.0f}"
        )
        if len(lost):
            print(
                lost[["tree", "tau", "family", "rotation", "family_full", "rotation_full", "loss"]]
            )
