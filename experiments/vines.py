"""Vines on simulated data: recovery, and the size and power of the check."""

import pandas as pd

import jaxcop as jc
from experiments.common import options
from experiments.vine_tables import seeded_table

FAMILIES = "gaussian,clayton,gumbel,frank,bb1"
COLUMNS = 5
args = options(__doc__)
truths, replicates = (2, 1) if args.quick else (16, 4)


def with_names(edges):
    """An edge is the same whichever of its variables comes first."""
    ends = zip(edges["first"], edges["second"], edges["given"], strict=True)
    return edges.assign(edge=[(frozenset([a, b]), frozenset(given)) for a, b, given in ends])


def known_vine(seed):
    """A fit to a random table, which is then taken as the truth."""
    return jc.fit_vine(seeded_table(seed, 3000, COLUMNS), None, FAMILIES, criterion="bic")


edges = []
for seed in range(truths):
    truth = known_vine(seed)
    true_edges = with_names(truth.to_frame())[["edge", "family", "tau"]]
    for n in (300, 2000):
        draws = truth.simulate(n * replicates, seed=n)
        for replicate in range(replicates):
            sample = draws[n * replicate : n * (replicate + 1)]
            for families, trees in ((FAMILIES, None), ("gaussian", 1)):
                vine = jc.fit_vine(sample, None, families, trees)
                found = with_names(vine.to_frame()).merge(
                    vine.check()[["first", "second", "p_value"]]
                )
                found = found.merge(true_edges, "left", "edge", suffixes=("", "_true"))
                # A deeper edge has a true copula only if the trees below it are the true ones.
                same = found["tau_true"].notna().groupby(found["tree"]).all().cummin()
                edges.append(found.assign(n=n, families=families, same=found["tree"].map(same)))

edges = pd.concat(edges)
edges["rejected"] = (edges["p_value"] <= 0.05).where(edges["p_value"].notna())
chosen = edges[edges["families"] == FAMILIES]
right = chosen[chosen["same"]].assign(
    same_family=lambda own: own["family"] == own["family_true"],
    tau_error=lambda own: (own["tau"] - own["tau_true"]).abs(),
)
print("Share of edges whose tree, and those below, are the true ones")
print(chosen.groupby(["n", "tree"])["same"].mean().unstack().round(2))
print("\nAmong those: the family, the error of tau, and rejections at 5%")
print(
    right.groupby(["n", "tree"])
    .agg(
        edges=("tau", "size"),
        same_family=("same_family", "mean"),
        tau_error=("tau_error", "mean"),
        rejected=("rejected", "mean"),
    )
    .round(3)
)
wrong = edges[(edges["families"] == "gaussian") & edges["same"] & (edges["tree"] == 1)]
print("\nRejections of a Gaussian edge of the first tree, by its true family")
print(wrong.groupby(["family_true", "n"])["rejected"].mean().astype(float).unstack().round(2))
