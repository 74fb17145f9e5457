"""Is our maximum ever below pyvinecopulib's, or below that of a family in the same box?"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd

import jaxcop as jc
from experiments import peer
from experiments.common import options

CONTAINS = {
    "bb1": ["clayton", "gumbel"],
    "bb6": ["joe", "gumbel"],
    "bb7": ["clayton", "joe"],
    "bb8": ["joe"],
    "bb10": ["clayton"],
    "tawn": ["gumbel"],
}


def shortfalls(pairs):
    """A row a fit. The peer's log-likelihood is clipped in the tails, so `peer` is the exact one at its estimate."""
    frame = jc.fit_many(*zip(*pairs, strict=True), ["simple", "tawn"]).to_frame()
    loglik = frame.set_index(["pair", "family", "rotation"])["loglik"].to_dict()
    data = [peer.pseudo_observations(*pair) for pair in pairs]

    def compare(row):
        inner = max(
            (loglik[row.pair, name, row.rotation] for name in CONTAINS.get(row.family, [])),
            default=np.nan,
        )
        if row.family not in [*peer.SIMPLE, "tawn"]:
            return inner, np.nan, np.nan
        points, offset = data[row.pair]
        theirs = peer.fit(points, row.family, row.rotation)
        reported = exact = theirs.loglik(points) + offset
        if reported > row.loglik + 1e-6:
            exact = (
                jc.Copula.from_json(theirs.to_json())
                .log_cell(points[:, 2], points[:, 0], points[:, 1])
                .sum()
            )
        return inner, exact, reported

    with ThreadPoolExecutor(2) as pool:
        others = (
            np.array(list(pool.map(compare, frame.itertuples()))) - frame[["loglik"]].to_numpy()
        )
    return frame.assign(nested=others[:, 0], peer=others[:, 1], peer_reported=others[:, 2])


if __name__ == "__main__":
    args = options(__doc__)
    table = shortfalls([peer.seeded_pair(seed) for seed in range(8 if args.quick else 200)])
    table.to_csv(args.out / "likelihood_check.csv")
    gaps = table.set_index("family")[["nested", "peer", "peer_reported"]]
    print(table["status"].value_counts().to_string())
    print(
        pd.concat(
            {
                "largest shortfall": gaps.groupby("family").max(),
                "over 1e-5": (gaps > 1e-5).groupby("family").sum(),
            },
            axis=1,
        ).to_string()
    )
