"""Correlations and their errors beside R's lavaan, survey and polycor, on real surveys."""

import warnings

import numpy as np
import pandas as pd

import jaxcop as jc
from experiments import r
from experiments.bench.matrix import questionnaire
from experiments.common import options

args = options(__doc__)
warnings.simplefilter("ignore")
if not r.HAS_R:
    raise SystemExit("this needs R, with the packages lavaan, polycor, psych and survey")
bfi = r.run('data(bfi, package = "psych"); bfi')
items = bfi.iloc[:, : 5 if args.quick else 25]


def show(title, table):
    print(f"\n{title}\n{table.to_string(float_format='{:.4f}'.format)}", flush=True)


def lavaan():
    print("The largest difference from lavaan's lavCor on the items of bfi")
    rare = pd.DataFrame({"a": bfi["A1"] == 6, "b": bfi["A2"] + bfi["A3"] < 5, "c": bfi["age"] > 60})
    cases = {
        "complete rows": (items.dropna(), "pair"),
        "with gaps, margins='column'": (items, "column"),
        "with gaps, margins='pair'": (items, "pair"),
        "rare answers, with an empty cell": (rare.astype(int), "pair"),
    }
    for name, (table, margins) in cases.items():
        theirs = r.run(
            'unclass(lavaan::lavCor(d, ordered = names(d), missing = "pairwise"))', table
        )
        ours = jc.correlations(table, margins=margins)
        statuses = ", ".join(ours.to_frame()["status"].unique())
        print(
            f"  {name}: {np.abs(ours.matrix.to_numpy() - theirs.to_numpy()).max():.1e} ({statuses})"
        )

    for name, table in {
        "bfi": items.iloc[:, :6].dropna(),
        "normal items": questionnaire(5000, 6),
    }.items():
        gamma = r.run(GAMMA, table)
        ratios = np.sqrt(np.diag(jc.correlations(table).covariance()) * len(table) / np.diag(gamma))
        print(
            f"  our standard errors over its own, on {name}: {ratios.min():.3f} to {ratios.max():.3f}"
        )


GAMMA = """
fit <- lavaan::lavCor(d, ordered = names(d), se = "robust.sem", estimator = "WLSMV", output = "fit")
gamma <- lavaan::lavInspect(fit, "gamma")
pairs <- grep("~~", rownames(gamma))
unclass(gamma)[pairs, pairs]
"""


JACKKNIFE = """
library(survey)
design <- svydesign(~cluster, strata = ~stratum, weights = ~w, nest = TRUE, data = d)
names <- setdiff(names(d), c("cluster", "stratum", "w"))
every <- function(w, data) combn(names, 2, function(two) {
  table <- tapply(w, data[two], sum, default = 0)
  polycor::polychor(table[rowSums(table) > 0, colSums(table) > 0])
})
found <- withReplicates(as.svrepdesign(design, type = "JKn"), every)
data.frame(rho = coef(found), se = SE(found))
"""


def jackknife(title, table):
    theirs = r.run(JACKKNIFE, table)
    ours = (
        jc.correlations(table, "w", "stratum", "cluster").to_frame().set_index(["first", "second"])
    )
    alone = jc.correlations(table, "w", skip=["stratum", "cluster"]).to_frame()["se"].to_numpy()
    found = ours[["correlation", "se"]].assign(
        polycor=theirs["rho"].to_numpy(),
        jackknife=theirs["se"].to_numpy(),
        ratio=lambda own: own["se"] / own["jackknife"],
        weights_alone=alone,
    )
    show(title, found)


def surveys():
    nhanes = r.run(
        """data(nhanes, package = "survey")
        with(nhanes, data.frame(cholesterol = HI_CHOL, age = as.integer(agecat), female = RIAGENDR,
          white = as.integer(race == 2), w = WTMEC2YR, stratum = SDMVSTRA, cluster = SDMVPSU))"""
    )
    jackknife("NHANES 2009-10: 8,591 people in 31 clusters of 15 strata", nhanes)
    api = r.run('data(api, package = "survey"); apiclus2')
    schools = api[["api00", "meals", "ell", "mobility"]].apply(pd.qcut, q=4, labels=False)
    jackknife(
        "Californian schools, by quartiles: 126 in 40 districts",
        schools.assign(w=api["pw"], stratum=1, cluster=api["dnum"]),
    )


def error_if_normal(pair, rho):
    """Ours, on a table with these margins that the fitted normal law matches exactly."""
    u, v = (
        np.append(0, pair[name].value_counts(normalize=True).sort_index().cumsum().clip(upper=1))
        for name in pair
    )
    shares = np.diff(np.diff(jc.Copula("gaussian", rho).cdf(u[:, None], v), axis=0), axis=1)
    levels = np.indices(shares.shape).reshape(2, -1)
    return jc.polychoric(*levels, np.round(1e8 * shares.ravel())).se * np.sqrt(1e8 / len(pair))


def polycor():
    table = bfi[["A1", "A2", "age"]].dropna()
    rows = {}
    for a, b in [("A1", "A2"), ("N2", "N5"), ("A3", "A4")][: 1 if args.quick else 3]:
        pair = bfi.iloc[:, :25].dropna()[[a, b]]
        theirs = r.run(
            """two <- polycor::polychor(d[[1]], d[[2]], std.err = TRUE)
            set.seed(1); again <- replicate(REPLICATES, polycor::polychor(table(d[sample(nrow(d), replace = TRUE), ])))
            data.frame(polycor = two$rho, its_se = sqrt(two$var[1]), bootstrap = sd(again),
              normality_p = pchisq(two$chisq, two$df, lower.tail = FALSE))""".replace(
                "REPLICATES", "20" if args.quick else "1000"
            ),
            pair,
        )
        ours = jc.polychoric(pair[a], pair[b])
        rows[a, b] = {
            "rho": ours.rho,
            "se": ours.se,
            "se_if_normal": error_if_normal(pair, ours.rho),
            **theirs.iloc[0],
        }
    show("polychor on bfi", pd.DataFrame(rows).T)

    x, y = table["A2"], table["age"]
    serial = r.run(
        """c(default = polycor::polyserial(d$age, d$A2), two_step = polycor::polyserial(d$age, d$A2, std.err = TRUE)$rho,
        hetcor_of_numbers = polycor::hetcor(d[c("A1", "A2")])$correlations[1, 2],
        hetcor_of_factors = polycor::hetcor(data.frame(lapply(d[c("A1", "A2")], ordered)))$correlations[1, 2]) |> t()""",
        table,
    ).iloc[0]
    ours = {
        "polyserial": jc.polyserial(x, y).rho,
        "margin='normal'": jc.fit(x, y, "gaussian", margin="normal").best.params.item(),
        "Pearson of A1 and A2": table["A1"].corr(x),
    }
    show("polyserial of A2 and age, and hetcor of A1 and A2", pd.concat([serial, pd.Series(ours)]))


lavaan()
surveys()
polycor()
