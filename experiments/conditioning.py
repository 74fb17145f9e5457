"""A vine's conditional draws and predictions beside the truth, and the test of the simplifying assumption."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import jaxcop as jc
from experiments.common import options
from experiments.conditional_truths import changing_table, gaussian_vine, near, normal_given
from experiments.vine_tables import seeded_table

PARTS = ["gaussian", "mixed", "simplifying"]
DRAWS = 4000
args = options(__doc__, ("parts", {"nargs": "*", "default": PARTS, "help": f"some of {PARTS}"}))
warnings.simplefilter("ignore")


def show(title, rows):
    errors = pd.DataFrame(rows).astype(float)
    summary = {"root mean square": np.sqrt((errors**2).mean()), "largest": errors.abs().max()}
    print(
        f"\n{title} ({len(errors):,})\n{pd.DataFrame(summary).to_string(float_format='{:.3f}'.format)}"
    )


def gaussian():
    drawn, predicted = [], []
    for seed in range(1 if args.quick else 6):
        rng = np.random.default_rng(seed)
        vine, mean, covariance, table = gaussian_vine(seed, 10, "x0" if seed % 2 == 0 else None)
        rows = table[:100].mask(rng.random((100, 10)) < rng.uniform(0.1, 0.9, (100, 1)))
        for number, row in rows[:10].iterrows():
            means, among = normal_given(mean, covariance, row)
            sample = vine.simulate(DRAWS, number, given=row)
            for name, spread in zip(means.index, np.sqrt(np.diag(among)), strict=True):
                scores = (sample[name] - means[name]) / spread
                errors = scores.mean(), (scores.std() - 1) * np.sqrt(2)
                drawn.append(
                    dict(zip(["mean", "spread"], np.sqrt(DRAWS) * np.array(errors), strict=True))
                )
        if vine.response is None:
            continue
        y = table["x0"][:100]
        rows = rows.assign(x0=y)
        found = vine.mean(rows), vine.quantile(rows, 0.9), vine.cdf(rows), vine.log_score(rows)
        for number, row in rows.assign(x0=np.nan).iterrows():
            means, among = normal_given(mean, covariance, row)
            law = stats.norm(means["x0"], np.sqrt(among.loc["x0", "x0"]))
            own_mean, quantile, share, score = (own[number] for own in found)
            predicted.append(
                {
                    "mean, in standard deviations": (own_mean - law.mean()) / law.std(),
                    "90% quantile, likewise": (quantile - law.ppf(0.9)) / law.std(),
                    "cdf": share - law.cdf(y[number]),
                    "log score": score - law.logpdf(y[number]),
                }
            )
    show("Draws of a Gaussian vine less the closed form, in standard errors", drawn)
    show("Predictions of rows with gaps less the closed form", predicted)


def mixed():
    errors = []
    for seed in range(1 if args.quick else 4):
        rng = np.random.default_rng(seed)
        vine = jc.fit_vine(seeded_table(seed, 1500, 6))
        large = vine.simulate(100_000 if args.quick else 1_000_000, 100 + seed)
        middling = large[large.rank(pct=True).iloc[:, 1::2].sub(0.5).abs().max(axis=1) < 0.4]
        for number in range(15):
            names = rng.choice(vine.columns, rng.integers(1, 4), replace=False)
            given = {name: middling[name].iloc[number] for name in names}
            kept = near(large, given)
            sample = vine.simulate(DRAWS, number, given=given)
            for name in large.columns.difference(names) if len(kept) > 200 else []:
                both = sample[name], kept[name]
                squares = [(own - own.mean()) ** 2 for own in both]
                tests = (
                    stats.ttest_ind(*both, equal_var=False),
                    stats.ttest_ind(*squares, equal_var=False),
                )
                errors.append({"mean": tests[0].statistic, "spread": tests[1].statistic})
    show("Draws of a mixed vine less those of rejection sampling, in standard errors", errors)


def simplifying():
    rows = []
    for n, slope, ordinal in [
        (100, 0, False),
        (300, 0, False),
        (300, 0, True),
        (2000, 0, False),
        (300, 0.4, False),
        (300, 0.4, True),
        (2000, 0.4, False),
    ]:
        found = []
        for seed in range(3 if args.quick else 40 if slope else 200):
            table, kl = changing_table(seed, n, slope, ordinal)
            vine = jc.fit_vine(table, "b", "gaussian", order=["z", "a"])
            (edge,) = vine.check().query("tree == 2").itertuples()
            found.append(
                {
                    "rejected": edge.simplifying_p_value < 0.05,
                    "kl": edge.kl,
                    "true kl": np.nan if ordinal else kl,
                }
            )
        rows.append({"n": n, "slope": slope, "ordinal": ordinal, **pd.DataFrame(found).mean()})
    print(
        f"\nThe test of the simplifying assumption at 5%\n{pd.DataFrame(rows).round(3).to_string(index=False)}"
    )


for part in args.parts:
    {"gaussian": gaussian, "mixed": mixed, "simplifying": simplifying}[part]()
