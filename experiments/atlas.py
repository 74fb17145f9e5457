"""The paper's conclusions, measured on the 20,500 models of atlas.toml."""

import tomllib
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxcop as jc
from experiments.common import options

DESIGNS = [
    "equal spacing and scales",
    "unequal spacing",
    "unequal spacing and scales",
    "t components",
    "skew components",
]
args = options(__doc__)
keys = tomllib.loads(Path(__file__).with_name("atlas.toml").read_text())
if args.quick:
    keys["models"] = [block | {"draws": 3} for block in keys["models"][:10] + keys["models"][25:31]]
suffix, study = "_quick" * args.quick, jc.Study(**keys)
atlas = jc.sweep(study, args.out / f"atlas{suffix}")
print(atlas.summary())
best, (batches, _) = atlas.winners(), study.expand()
mixture = best["kind"] == "mixture"


def unimodal(batch):
    if not isinstance(batch, jc.Mixture):
        return np.ones(batch.batch_shape, bool)
    y = np.linspace(-5, 16, 421)[:, None, None]
    rising = np.diff((batch.weights * np.exp(batch.components.logpdf(y))).sum(-1), axis=0) > 0
    return (rising[:-1] & ~rising[1:]).sum(0) == 1


def columns(prefix):
    return best.filter(regex=rf"^{prefix}_\d")


def verdicts(rows, by):
    return rows.groupby(by, observed=True)["kl"].agg(
        models="size",
        median="median",
        good=lambda kl: (kl < 0.003).mean(),
        poor=lambda kl: (kl > 0.01).mean(),
    )


def show(title, table):
    print(f"\n{title}\n{table.to_string(float_format='{:.2g}'.format)}", flush=True)


best["unimodal"] = np.concatenate(list(map(unimodal, batches)))
best["categories"] = np.where(
    mixture, columns("weights").count(axis=1), columns("intercepts").count(axis=1) + 1
)
best["design"] = np.where(
    mixture, np.array(DESIGNS)[best["block"] % 5], best["link"] + ", " + best["law"]
)
gaps = columns("loc").diff(axis=1)
for name, values, edges in [
    ("spacing", gaps, [0, 1.5, 3, 10]),
    ("scales", columns("scale"), [0, 1.2, 1.5, 2, 3]),
    ("weights", columns("weights"), [0, 2, 5, np.inf]),
]:
    best[f"ratio of {name}"] = pd.cut(values.max(axis=1) / values.min(axis=1), edges)
best["spacing"], best["df"], best["skew"] = (
    gaps["loc_1"].round(2),
    pd.cut(best["df_0"], [0, 5, 10, 30]),
    pd.cut(best["skew_0"].abs(), [0, 1, 2, 5]),
)
best.drop(columns="params").to_csv(args.out / f"atlas{suffix}.csv", index=False)

show("Mixtures, by whether Y is unimodal", verdicts(best[mixture], "unimodal"))
kept = best[mixture & best["unimodal"]]
design = dict(list(kept.groupby("design")))
show("Unimodal mixtures by design", verdicts(kept, "design"))
show("Unimodal mixtures by categories", verdicts(kept, "categories"))
for number, by in [
    (0, "spacing"),
    (0, "categories"),
    (0, "ratio of weights"),
    (1, "ratio of spacing"),
    (2, "ratio of scales"),
    (3, "df"),
    (4, "skew"),
]:
    show(f"{DESIGNS[number]}, by {by}", verdicts(design[DESIGNS[number]], by))
frame = atlas.to_frame()
gaussian = best.assign(kl=frame.loc[frame["family"] == "gaussian", "kl"].to_numpy())
show("Regressions, the Gaussian copula", verdicts(gaussian[~mixture], "design"))
show("Regressions, the best simple family", verdicts(best[~mixture], "design"))

# The first fifth of each block.
fifth = best[
    best.groupby("block").cumcount() < best.groupby("block")["model"].transform("size") / 5
]
stepwise = jc.project(
    [batch[: -(-batch.batch_shape[0] // 5)] for batch in batches], strategy="five_step"
)
found, fits = stepwise.winners().set_index(fifth.index), frame["model"].isin(fifth["model"]).sum()
loss = found["kl"] - fifth["kl"]
missed = loss[loss > 1e-6]
print(
    f"\nOn {len(fifth)} models the five steps make {len(stepwise.to_frame()) / fits:.0%} of the fits."
)
print(f"They miss the best family by over 1e-6 in {len(missed) / len(loss):.1%}, and then by:")
print(
    f"{missed.median():.2g} (median), {missed.quantile(0.9):.2g} (90%), {missed.max():.2g} (most)."
)
print(f"The verdict changes in {(found['verdict'] != fifth['verdict']).mean():.1%}.", flush=True)

richer = jc.Study(**keys | {"families": ["tawn"] if args.quick else ["tawn", "skew_normal"]})
richer_fits = jc.sweep(richer, args.out / f"atlas_three{suffix}").to_frame()
show("Statuses of the three-parameter fits", richer_fits.value_counts(["family", "status"]))
gains = richer_fits.pivot_table("kl", "model", "family", "min").assign(simple=best["kl"].to_numpy())
gains = gains.clip(upper=gains["simple"], axis=0).assign(all=gains.min(axis=1))
groups = design | {"unimodal mixtures": kept, "regressions": best[~mixture]}
for name, rows in groups.items():
    added = gains.loc[rows["model"]].melt(value_name="kl")
    show(f"Adding each three-parameter family: {name}", verdicts(added, "family"))

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained", sharey=True)
for name, colour, marker in zip(
    DESIGNS, ("#0072B2", "#009E73", "#D55E00", "#E69F00", "#CC79A7"), "o^sDv", strict=True
):
    left.plot(
        design[name].groupby("categories")["kl"].median(), color=colour, marker=marker, label=name
    )
left.set(
    yscale="log",
    xlabel="categories",
    ylabel="minimum KL",
    title="Median, unimodal mixtures",
    xticks=range(2, 7),
)
left.legend(frameon=False, fontsize="small", loc="lower right")
scales = design[DESIGNS[2]].filter(regex=r"^scale_\d")
right.scatter(
    scales.max(axis=1) / scales.min(axis=1),
    design[DESIGNS[2]]["kl"],
    s=4,
    alpha=0.5,
    color="#D55E00",
    linewidths=0,
)
right.set(xlabel="largest scale over smallest", title=DESIGNS[2].capitalize(), ylim=(2e-5, 0.4))
for ax in (left, right):
    for level in (0.003, 0.01):
        ax.axhline(level, color="grey", linestyle="--", linewidth=0.8)
figure.savefig(args.out / f"atlas{suffix}.png", dpi=110)
