"""Cross-validated prediction of mpg: the vine beside a linear model, a Gaussian vine and the peer."""

import numpy as np
import pandas as pd
from pyvinecopulib.sklearn import VineRegressor
from scipy import stats

import jaxcop as jc
from experiments import auto_mpg_data
from experiments.common import options

LEVELS = np.array([0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95])
args = options(__doc__)
folds, repeats = (2, 1) if args.quick else (10, 3)
cars = auto_mpg_data.load().dropna().reset_index(drop=True)


def linear(train, test, scale=np.asarray, back=np.asarray):
    """Least squares with a term for each level, and the usual t intervals."""
    design = pd.get_dummies(
        cars.drop(columns="mpg"), columns=["cylinders", "origin"], drop_first=True
    )
    design = design.assign(intercept=1).to_numpy(float)
    x, new = design[train.index], design[test.index]
    slopes, (squares,), *_ = np.linalg.lstsq(x, scale(train["mpg"]))
    df = len(x) - len(slopes)
    leverage = np.sum(new @ np.linalg.inv(x.T @ x) * new, axis=1)
    spread = np.sqrt(squares / df * (1 + leverage))
    return back((new @ slopes)[:, None] + spread[:, None] * stats.t.ppf(LEVELS, df))


def vine(families):
    return lambda train, test: jc.fit_vine(train, "mpg", families).quantile(test, LEVELS)


def peer(train, test):
    """With its defaults: kernel margins, and the nonparametric `tll` on every edge."""

    def predictors(rows):
        ordinal = {"cylinders": [4, 6, 8], "origin": [0, 1, 2]}
        rows = rows.drop(columns="mpg").assign(origin=rows["origin"].cat.codes)
        return rows.astype(
            {name: pd.CategoricalDtype(own, ordered=True) for name, own in ordinal.items()}
        )

    regressor = VineRegressor(mean=False, quantiles=LEVELS, random_state=0, n_jobs=-1)
    return regressor.fit(predictors(train), train["mpg"]).predict(predictors(test))


METHODS = {
    "vine": vine("simple"),
    "Gaussian vine": vine("gaussian"),
    "linear model": linear,
    "linear model of log mpg": lambda train, test: linear(train, test, np.log, np.exp),
    "pyvinecopulib": peer,
}
scores = []
for repeat in range(repeats):
    fold = np.random.default_rng(repeat).permutation(len(cars)) % folds
    for number in range(folds):
        train, test = cars[fold != number], cars[fold == number]
        for name, method in METHODS.items():
            quantiles = method(train, test)
            errors = test["mpg"].to_numpy()[:, None] - quantiles
            row = {
                "pinball": np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean(axis=1),
                "covered 80%": (errors[:, 1] >= 0) & (errors[:, -2] <= 0),
                "covered 90%": (errors[:, 0] >= 0) & (errors[:, -1] <= 0),
                "width 80%": quantiles[:, -2] - quantiles[:, 1],
            }
            scores.append(pd.DataFrame(row).assign(method=name, car=test.index))

by_car = pd.concat(scores).groupby(["method", "car"], sort=False).mean()
table = by_car.groupby("method", sort=False).mean()
excess = by_car["pinball"].unstack(0).sub(by_car["pinball"]["vine"], axis=0)
table["se of pinball less the vine's"] = excess.sem()
print(f"{len(cars)} cars, {repeats} times {folds} folds\n{table.round(3).to_string()}")
