"""Is our maximum ever below pyvinecopulib's, or below that of a family in the same box?"""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd

import jaxcop as jc
from experiments import peer
from experiments.common import options
from experiments.dense_likelihood import log_terms
from experiments.seeded import KINDS, seeded_pair

CONTAINS = {
    "bb1": ["clayton", "gumbel"],
    "bb6": ["joe", "gumbel"],
    "bb7": ["clayton", "joe"],
    "bb8": ["joe"],
    "bb10": ["clayton"],
    "tawn": ["gumbel"],
}


def shortfalls(pairs, kind="mixed", families=("simple", "tawn")):
    """A row a fit. The peer's log-likelihood is clipped in the tails, so `peer` is the exact one at its estimate."""
    frame = jc.fit_many(*zip(*pairs, strict=True), families, **KINDS[kind]).to_frame()
    loglik = frame.set_index(["pair", "family", "rotation"])["loglik"].to_dict()
    data = [peer.pseudo_observations(*pair, **KINDS[kind]) for pair in pairs]

    def compare(row):
        inner = [
            loglik.get((row.pair, name, row.rotation)) for name in CONTAINS.get(row.family, [])
        ]
        nested = max(filter(None, inner), default=np.nan)
        if row.family not in [*peer.SIMPLE, "tawn"]:
            return nested, np.nan, np.nan, np.nan
        points, offset = data[row.pair]
        theirs = peer.fit(points, row.family, row.rotation)
        copulas = (
            jc.Copula.from_json(theirs.to_json()),
            jc.Copula(row.family, row.params, row.rotation),
        )
        at_theirs, at_ours = (log_terms(copula, points).sum() + offset for copula in copulas)
        return nested, at_theirs, theirs.loglik(points) + offset, at_ours

    with ThreadPoolExecutor(2) as pool:
        others = np.array(list(pool.map(compare, frame.itertuples())))
    nested, exact, reported, ours = (others - frame[["loglik"]].to_numpy()).T
    return frame.assign(nested=nested, peer=exact, peer_reported=reported, error=np.abs(ours))


if __name__ == "__main__":
    args = options(__doc__, ("kinds", {"nargs": "*", "default": list(KINDS)}))
    for kind in args.kinds:
        count = 8 if args.quick else 200 if kind == "mixed" else 60
        table = shortfalls([seeded_pair(seed, kind=kind) for seed in range(count)], kind)
        table.to_csv(args.out / f"likelihood_check_{kind}.csv")
        gaps = table[["nested", "peer", "peer_reported", "error"]]
        print(f"\n{kind}, {count} pairs: {table['status'].value_counts().to_dict()}")
        summary = {"largest": gaps.max(), "over 1e-5": (gaps > 1e-5).sum()}
        print(pd.DataFrame(summary).to_string(), flush=True)
