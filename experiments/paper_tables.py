"""The paper's two tables: its printed values, ours for the same family, and the truly best family."""

import pandas as pd

import jaxcop as jc
from experiments.common import options
from experiments.paper_models import CASES, MODELS


def name(family, rotation):
    return f"{family}_{rotation}" if rotation else family


def compare(families):
    """The table, and how far each minimum is above the separate SciPy computation."""
    frame = jc.project(list(MODELS.values()), families).to_frame()
    frame["candidate"] = list(map(name, frame["family"], frame["rotation"]))
    rows, excess = {}, []
    for (case, facts), (_, fits) in zip(CASES.items(), frame.groupby("model"), strict=True):
        kl, printed = (
            fits.set_index("candidate")["kl"],
            name(facts["printed"]["family"], facts["printed"]["rotation"]),
        )
        rows[case] = {
            "printed family": printed,
            "printed": facts["printed"]["kl"],
            "ours": kl.get(printed),
            "best family": kl.index[0],
            "best": kl.iloc[0],
            "reproduces": facts["printed"]["reproduces"],
        }
        excess += [
            (m["family"], kl[key] - m["kl"])
            for m in facts["minima"]
            if (key := name(m["family"], m["rotation"])) in kl
        ]
    return pd.DataFrame(rows).T.infer_objects(), pd.DataFrame(excess, columns=["family", "excess"])


if __name__ == "__main__":
    args = options(__doc__)
    table, excess = compare("simple" if args.quick else "all")
    for title, part in (("Two categories", table[:"D7"]), ("Three categories", table["E1":])):
        print(f"\n{title}\n{part.to_string(float_format='{:.3g}'.format)}")
    print(
        f"\nAnother family beats the printed one by more than 1e-7 in {(table['best'] < table['ours'] - 1e-7).sum()} of 35 cases."
    )
    print(
        "Ours less the reference:\n"
        + excess.groupby("family")["excess"].agg(["count", "min", "max"]).to_string()
    )
    table.to_csv(args.out / "paper_tables.csv")
