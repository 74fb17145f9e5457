"""Not a test: how often `project` ends above a dense search of the box, on random mixtures.

It reads the package's internals, which experiments/ may not.
"""

import pandas as pd

import jaxcop as jc
from tests.kl.dense_search import excess_over_dense_search
from tests.kl.test_projection import SUCCESS, random_mixtures

FAMILIES = ["student", "bb1", "bb6", "bb7", "bb8", "bb10", "tawn"]

if __name__ == "__main__":
    jc.enable_compile_cache()
    frame = pd.concat(
        excess_over_dense_search(random_mixtures(900 + categories, categories, 20), FAMILIES)
        for categories in range(2, 8)
    )
    excess = frame[frame["status"].isin(SUCCESS)].groupby("family")["excess"]
    print(excess.agg(fits="size", missed=lambda own: (own > 1e-6).sum(), largest="max"))
