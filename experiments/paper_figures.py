"""The paper's four figures, and its two summary tables of Auto MPG."""

import jax
import matplotlib.pyplot as plt
import pandas as pd

import jaxcop as jc
from experiments import auto_mpg_data
from experiments.common import options
from experiments.paper_models import CASES, MODELS

args = options(__doc__)
cases = ["E1", "E4"] if args.quick else ["E1", "E2", "E3", "E4"]


def grid(rows, columns, side=3.2):
    return plt.subplots(rows, columns, figsize=(side * columns, side * rows), layout="constrained")


figures = {
    "normal_scores": grid(len(cases) // 2, 2, 4.5),
    "parametric_qq": grid(len(cases), 3),
    "empirical_beta_qq": grid(len(cases), 3),
    "auto_mpg_qq": grid(2, 3),
}
for i, case in enumerate(cases):
    x, y = MODELS[case].sample(jax.random.key(i), 1000)
    x, printed = pd.Series(x + 1, name=f"{case}: X"), CASES[case]["printed"]
    copula = jc.fit(x, y, f"{printed['family']}_{printed['rotation']}").best
    jc.plot_normal_scores(x, y, copula, ax=figures["normal_scores"][1].flat[i])
    jc.plot_qq(jc.conditional_qq(x, y, copula), axes=figures["parametric_qq"][1][i])
    jc.plot_qq(
        jc.conditional_qq(x, y, jc.EmpiricalBeta.from_mixed(x, y)),
        axes=figures["empirical_beta_qq"][1][i],
    )

cars = auto_mpg_data.load()
for name, family, axes in zip(
    ["cylinders", "origin"], ["gaussian", "clayton"], figures["auto_mpg_qq"][1], strict=True
):
    pair = cars[name], cars["weight"]
    jc.plot_qq(
        jc.adequacy(*pair, jc.fit(*pair, family).best).qq,
        jc.conditional_qq(*pair, jc.EmpiricalBeta.from_mixed(*pair)),
        axes=axes,
    )
for name, (figure, _) in figures.items():
    figure.savefig(args.out / f"{name}.png", dpi=110)

numeric = cars.assign(origin=cars["origin"].cat.codes + 1)
summary = {
    "Pearson (printed as Spearman)": numeric.fillna(numeric.mean()).corr()["mpg"],
    "Spearman": numeric.corr("spearman")["mpg"],
    "min": numeric.min(),
    "max": numeric.max(),
}
print(pd.DataFrame(summary).round(3).to_string())
groups = {"all": cars} | {
    f"{name} = {level}": rows
    for name in ("cylinders", "origin")
    for level, rows in cars.groupby(name)
}
print(
    pd.DataFrame({title: rows["weight"].describe() for title, rows in groups.items()})
    .T.round()
    .astype(int)
    .to_string()
)
