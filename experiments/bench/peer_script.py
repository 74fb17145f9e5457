"""What a user would write in place of `jaxcop fit --json`: pandas and pyvinecopulib."""

import sys

import pandas as pd
import pyvinecopulib as pv

table = pd.read_csv(sys.argv[1])
x, y, n = table["cylinders"], table["weight"], len(table)
v = y.rank() / (n + 1)
data = pd.concat(
    [x.rank(method="max") / n, v, (x.rank(method="min") - 1) / n, v], axis=1
).to_numpy()
controls = pv.FitControlsBicop(family_set=pv.families.parametric, preselect_families=False)
print(pv.Bicop.from_data(data, controls, var_types=["d", "c"]).to_json())
