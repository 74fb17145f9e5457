"""When a vine regression can stand in for a linear, logistic, ordinal or discriminant model."""

import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxcop as jc
from experiments.common import options
from experiments.free_edges import free_divergence

GOOD, POOR = 0.003, 0.01


def between(low, high):
    return {"uniform": [low, high]}


A, B = {"name": "a"}, {"name": "b"}
G, H = {"name": "g", "shares": [0.3, 0.4, 0.3]}, {"name": "h", "shares": [0.5, 0.3, 0.2]}
SLOPE, STEP = between(0.3, 1.2), between(0.2, 1)
GAUSSIAN = {"correlation": between(0, 0.8)}
RESPONSES = {
    "linear": {"noise": {}},
    "logistic": {"link": "logit", "cutpoints": [between(-0.5, 1.5)]},
    "ordinal": {"link": "logit", "cutpoints": {"steps": [between(-1.5, 0), 1.2, 1.2]}},
}
UNEVEN = {"steps": [0, between(-0.5, 1.5), between(0, 1.5)]}
DESIGNS = {
    "additive": GAUSSIAN | {"predictors": [A, B], "terms": {"a": SLOPE, "b": STEP}},
    "even ordinal": GAUSSIAN | {"predictors": [G, A], "terms": {"a": SLOPE, "g": STEP}},
    "two even ordinals": GAUSSIAN | {"predictors": [G, H], "terms": {"g": STEP, "h": STEP}},
    "uneven ordinal": GAUSSIAN | {"predictors": [G, A], "terms": {"a": SLOPE, "g": UNEVEN}},
    "interaction": GAUSSIAN | {"predictors": [A, B], "terms": {"a": SLOPE, "b": STEP, "a*b": between(0, 0.6)}},
    "ordinal interaction": GAUSSIAN | {"predictors": [G, A], "terms": {"a": SLOPE, "g": STEP, "a*g": between(-0.6, 0.6)}},
    "skewed predictor": GAUSSIAN | {"predictors": [A | {"law": "extreme_value", "loc": -0.45, "scale": 0.78}, B], "terms": {"a": SLOPE, "b": STEP}},
    "Clayton predictors": {"copula": {"family": "clayton", "params": [between(0.2, 2.9)]}, "predictors": [A, B], "terms": {"a": SLOPE, "b": STEP}},
}  # fmt: skip
SHIFT = {"loc": [between(0.3, 1.5), between(0, 1)]}
SPREAD = {"scale": [{"loguniform": [0.6, 1.7]}] * 2, "correlation": between(0, 0.6)}
IN_LINE = [{"loc": [-0.8, -0.4]}, {"loc": 0}, {"loc": [0.8, 0.4]}]
DISCRIMINANTS = {
    "two classes, one covariance": {"weights": {"dirichlet": [6, 6]}, "classes": [{"loc": 0}, SHIFT]},
    "two classes, two covariances": {"weights": {"dirichlet": [6, 6]}, "classes": [{"loc": 0}, SHIFT | SPREAD]},
    "three classes in line": {"weights": {"dirichlet": [6, 6, 6]}, "classes": IN_LINE},
    "three classes off line": {"weights": {"dirichlet": [6, 6, 6]}, "classes": [IN_LINE[0], {"loc": [between(-1, 1)] * 2}, IN_LINE[2]]},
}  # fmt: skip
WITH_FREE_EDGES = [
    "uneven ordinal",
    "interaction",
    "ordinal interaction",
    *list(DISCRIMINANTS)[1::2],
]


def two_predictors(draws):
    """The blocks, by response and design."""
    blocks = {
        (response, design): {"kind": "regression", "draws": draws, **keys, **own}
        for response, keys in RESPONSES.items()
        for design, own in DESIGNS.items()
    }
    shared = {"kind": "discriminant", "draws": draws, "predictors": ["a", "b"]}
    shared["correlation"] = between(0, 0.6)
    return blocks | {("discriminant", name): shared | own for name, own in DISCRIMINANTS.items()}


def several_predictors(draws, most):
    """Ordinal responses. The slopes shrink with the number of predictors, so eta keeps its spread."""
    blocks = {}
    for count in range(1, most + 1):
        names = list("abcde"[:count])
        shrink = np.sqrt(2.8 / (count + 0.4 * count * (count - 1)))
        slopes = dict.fromkeys(names, between(0.3 * shrink, 1.2 * shrink))
        block = {
            "kind": "regression",
            "draws": draws,
            "predictors": [{"name": own} for own in names],
        }
        block |= RESPONSES["ordinal"] | {"correlation": 0.4}
        blocks[count, "additive"] = block | {"terms": slopes}
        if count > 1:
            blocks[count, "one interaction"] = block | {"terms": slopes | {"a*b": 0.3}}
    return blocks


def swept(blocks, folder, families="simple", reverse=None):
    """A row for each model. `reverse` fixes the order, as the predictors are listed or the other way."""

    def ordered(block):
        names = [own if isinstance(own, str) else own["name"] for own in block["predictors"]]
        return block if reverse is None else block | {"order": names[:: -1 if reverse else 1]}

    study = jc.Study(families=families, models=list(map(ordered, blocks.values())))
    table = jc.sweep(study, folder, chunk_size=400, progress=True).to_frame()
    table[["response", "design"]] = np.array(list(blocks), object)[table["block"]]
    return study, table


def summary(table, *keys):
    def cell(kl):
        return f"{kl.median():.4f} {np.mean(kl < GOOD):.0%} {np.mean(kl > POOR):.0%}"

    found = table.groupby(list(keys), sort=len(keys) > 1 and keys[0] != "design", observed=True)[
        "kl"
    ]
    return found.agg(cell).unstack().fillna("").to_string() + "\n"


def first_gain(edges):
    return json.loads(edges)[0]["gain"]


def draw(table, path):
    shown = [
        ("uneven ordinal", "bend"),
        ("interaction", "interaction"),
        ("two classes, two covariances", "scale ratio"),
    ]
    labels = [
        "distance of the middle level's effect from even",
        "coefficient of a b",
        "largest ratio of the classes' scales",
    ]
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), sharey=True, layout="constrained")
    colours = dict(
        zip([*RESPONSES, "discriminant"], ["#0072B2", "#D55E00", "#009E73", "#CC79A7"], strict=True)
    )
    for ax, (design, name), label in zip(axes, shown, labels, strict=True):
        for response, rows in table[table["design"] == design].groupby("response", sort=False):
            ax.scatter(
                rows[name],
                rows["kl"].clip(1e-5),
                9,
                colours[response],
                alpha=0.7,
                lw=0,
                label=response,
            )
        for level in (GOOD, POOR):
            ax.axhline(level, color="grey", linestyle="--", linewidth=0.8)
        ax.set(xlabel=label, yscale="log", title=design)
        ax.legend(loc="lower right")
    axes[0].set_ylabel("KL (lines at 0.003 and 0.01)")
    figure.savefig(path, dpi=110)


def main():
    given = options(__doc__)
    out = given.out / ("predictors_quick" if given.quick else "predictors")
    blocks = two_predictors(4 if given.quick else 200)
    study, listed = swept(blocks, out / "listed", reverse=False)
    _, reverse = swept(blocks, out / "reverse", reverse=True)
    both = pd.concat([listed, reverse], ignore_index=True)
    table = both.loc[both.groupby("model")["kl"].idxmin()].reset_index(drop=True)
    table["worst"] = np.maximum(listed["kl"], reverse["kl"])
    stronger = listed["edges"].map(first_gain) > reverse["edges"].map(first_gain)
    table["strongest first"] = listed["kl"].where(stronger, reverse["kl"])
    table["listed"], table["reverse"] = listed["kl"], reverse["kl"]
    table["gaussian"] = swept(blocks, out / "gaussian", "gaussian")[1]["kl"]
    table["bend"] = (table["term_g_1"] - table["term_g_2"] / 2).abs()
    table["interaction"] = table["term_a*b"].fillna(table["term_a*g"]).abs()
    table["scale ratio"] = np.exp(
        np.log(table[["class1_scale_0", "class1_scale_1"]]).abs().max(axis=1)
    )
    print(
        f"{len(table):,} models with two predictors; statuses {both['status'].value_counts().to_dict()}"
    )
    print("median KL, share good, share poor\n" + summary(table, "design", "response"))
    for design, name, edges in [
        ("uneven ordinal", "bend", [0, 0.1, 0.2, 0.3, 0.5, 1]),
        ("interaction", "interaction", [0, 0.1, 0.2, 0.3, 0.4, 0.6]),
        ("ordinal interaction", "interaction", [0, 0.1, 0.2, 0.3, 0.4, 0.6]),
        ("two classes, two covariances", "scale ratio", [1, 1.2, 1.4, 1.7]),
        *[
            (own, "correlation", [0, 0.3, 0.6, 0.8])
            for own in ("additive", "even ordinal", "interaction")
        ],
    ]:
        rows = table[table["design"] == design]
        print(design, summary(rows.assign(**{name: pd.cut(rows[name], edges)}), name, "response"))
    draw(table, out / "predictors.png")

    orders = ["kl", "worst", "strongest first", "listed", "reverse", "gaussian"]
    print("medians\n" + table.groupby("design", sort=False)[orders].median().round(4).to_string())
    for name in orders[1:3]:
        changed = np.digitize(table[name], [GOOD, POOR]) != np.digitize(table["kl"], [GOOD, POOR])
        print(f"{name}: another verdict in {changed.mean():.1%}")

    lossy = table[table["design"].isin(WITH_FREE_EDGES) & (table["kl"] > GOOD)]
    sample = lossy.groupby(["design", "response"]).head(1 if given.quick else 10).copy()
    models = [study.expand(number, number + 1)[0][0][0] for number in sample["model"]]
    sample["tawn"] = jc.project_vine(models, "simple,tawn").to_frame()["kl"].to_numpy()
    sample["free"] = [free_divergence(own, own.names) for own in models]
    columns = ["gaussian", "kl", "tawn", "free"]
    print(f"\nbetter edges, on {len(sample)} models that are not good: mean KL")
    print(sample.groupby(["design", "response"])[columns].mean().round(4).to_string())
    print(
        sample.groupby("design")[columns].mean().round(4), (sample[columns] < GOOD).mean(), sep="\n"
    )

    blocks = several_predictors(*((2, 3) if given.quick else (20, 5)))
    _, table = swept(blocks, out / "several")
    table["listed"] = swept(blocks, out / "several_listed", reverse=False)[1]["kl"]
    print(
        f"\n{len(table)} models with 1 to 5 predictors; statuses {table['status'].value_counts().to_dict()}"
    )
    print(summary(table, "design", "response"))
    print(table.groupby(["design", "response"])[["kl", "listed", "kl_error"]].median().to_string())


if __name__ == "__main__":
    main()
