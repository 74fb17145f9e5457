"""A default vine on real tables as they come, beside the usual models, and the coverage of its intervals."""

import warnings

import numpy as np
import pandas as pd

import jaxcop as jc
from experiments import real_tasks
from experiments.common import options
from experiments.real_tasks import LARGE, LEVELS
from experiments.regression_tables import regression_table

PARTS = ["design", "apart", "coverage"]
SIZES = [(30, 8), (50, 10), (50, 20), (100, 12), (300, 12)]
args = options(__doc__, ("parts", {"nargs": "*", "default": PARTS, "help": f"some of {PARTS}"}))
warnings.simplefilter("ignore")


def vine(train, test, response):
    fitted = jc.fit_vine(train, response)
    if response in fitted.levels:
        return pd.DataFrame(fitted.predict_proba(test), columns=fitted.levels[response])
    return fitted.quantile(test, LEVELS)


def judged(task):
    """The vine's mean loss on held-out rows over that of each usual model, and its coverage."""
    table = task.load()
    large = len(table) >= LARGE
    rivals = [real_tasks.linear, real_tasks.boosting if large else real_tasks.least_squares]
    rows = []
    for train, test in real_tasks.folds(table, task.response):
        y = test[task.response]
        found = {method.__name__: method(train, test, task.response) for method in [vine, *rivals]}
        row = {name: real_tasks.losses(y, own) for name, own in found.items()}
        if not real_tasks.has_classes(table[task.response]):
            row["covered"] = y.between(found["vine"][:, 0], found["vine"][:, -1]).to_numpy()
        rows.append(pd.DataFrame(row))
    means = pd.concat(rows).mean(skipna=False)
    ratios = {rival.__name__: means["vine"] / means[rival.__name__] for rival in rivals}
    print(task, {name: round(float(own), 3) for name, own in ratios.items()}, flush=True)
    return {"task": str(task), "rows": len(table), **ratios, "covered": means.get("covered")}


def compare(part, tasks):
    table = pd.DataFrame(map(judged, tasks[-5:-4] if args.quick else tasks)).set_index("task")
    table.to_csv(args.out / f"real_tables_{part}.csv")
    for large, own in table.groupby(table["rows"] >= LARGE):
        own = own.dropna(axis=1, how="all")
        ratios = own.drop(columns=["rows", "covered"], errors="ignore")
        summary = pd.DataFrame(
            {"geometric mean": np.exp(np.log(ratios).mean()), "worst": ratios.max()}
        )
        print(f"\n{part}, {'large' if large else 'small'} tables")
        print(
            pd.concat([own, summary.T]).to_string(float_format="{:.3f}".format, na_rep=""),
            flush=True,
        )


def coverage(seed, rows, columns):
    table = regression_table(seed, rows + 500, columns)
    fitted = jc.fit_vine(table[:rows], "y", truncation="aic")
    new = table[rows:]
    for name, levels in fitted.levels.items():
        new = new[new[name].isin(levels)]
    return new["y"].between(*fitted.quantile(new, [0.1, 0.9]).T).mean()


for part in args.parts:
    if part != "coverage":
        compare(part, {"design": real_tasks.DESIGN, "apart": real_tasks.APART}[part])
        continue
    print("\nCoverage of 80% intervals on new rows of random tables")
    for number, (rows, columns) in enumerate(SIZES):
        # The widening was settled on the seeds under 1,000.
        seeds = 1000 * (number + 1) + np.arange(2 if args.quick else 60)
        found = pd.Series([coverage(seed, rows, columns) for seed in seeds])
        print(
            f"{rows} rows, {columns} columns: {found.mean():.1%} +- {found.sem():.1%}", flush=True
        )
