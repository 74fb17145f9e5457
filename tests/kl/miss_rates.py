"""Not a test: how often `project` ends above a dense search of the box, on random mixtures.

It reads the package's internals, which experiments/ may not.
"""

import argparse

import pandas as pd

import jaxcop as jc
from tests.kl.dense_search import excess_over_dense_search
from tests.kl.test_projection import SUCCESS, random_mixtures

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("families", help="comma-separated")
    parser.add_argument("--models", type=int, default=1600, help="for each number of categories")
    parser.add_argument("--seed", type=int, default=23000)
    args = parser.parse_args()
    jc.enable_compile_cache()
    frame = pd.concat(
        excess_over_dense_search(
            random_mixtures(args.seed + categories, categories, args.models), args.families
        ).assign(categories=categories)
        for categories in range(2, 8)
    )
    frame["missed"] = frame["excess"] > 1e-6
    frame["failed"] = ~frame["status"].isin(SUCCESS)
    totals = {name: (name, "sum") for name in ("missed", "failed")}
    print(frame.groupby("family").agg(fits=("kl", "size"), **totals, largest=("excess", "max")))
    print(frame[frame["missed"] | frame["failed"]].to_string())
