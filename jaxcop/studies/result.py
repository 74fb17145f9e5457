"""The results of a finished sweep."""

import os
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow.parquet as pq

from jaxcop.families.copula import label
from jaxcop.kl.projection import GOOD, POOR, VERDICTS
from jaxcop.results.tabular import succeeded
from jaxcop.studies.folder import Folder, atomically
from jaxcop.studies.study import Study


class Sweep:
    """Opens the folder of a finished sweep."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self._folder = Folder(folder)
        manifest = self._folder.manifest()
        if manifest is None or not self._folder.is_complete(manifest):
            raise ValueError(
                f"{folder} holds no finished, undamaged sweep; run the sweep again to finish it"
            )
        self.manifest: dict[str, Any] = manifest

    @property
    def study(self) -> Study:
        return Study(**self.manifest["study"])

    def _pieces(self) -> Iterator[pd.DataFrame]:
        """One chunk at a time; no model is split between two."""
        with pq.ParquetFile(self._folder.results) as file:
            for group in range(file.num_row_groups):
                yield file.read_row_group(group).to_pandas()

    def to_frame(self) -> pd.DataFrame:
        """Every row: the columns of `project`, then each model's parameters."""
        return pd.read_parquet(self._folder.results)

    def winners(self, most: int | None = None) -> pd.DataFrame:
        """The closest candidate to each model, or to a seeded sample of about `most` of them."""
        share = min(1, most / self.manifest["models"]) if most else 1
        firsts = (piece.drop_duplicates("model") for piece in self._pieces())
        return pd.concat(
            rows.sample(frac=share, random_state=i).sort_index() for i, rows in enumerate(firsts)
        ).reset_index(drop=True)

    def write_csv(self) -> Path:
        path = self._folder.path / "results.csv"
        with atomically(path) as scratch, scratch.open("w", newline="") as file:
            for i, piece in enumerate(self._pieces()):
                piece.assign(params=[values.tolist() for values in piece["params"]]).to_csv(
                    file, header=i == 0, index=False
                )
        return path

    def summary(self) -> str:
        """How often each family wins, the shares of the verdicts, and every status that is not success."""
        wins: Counter[str] = Counter()
        verdicts: Counter[str] = Counter()
        failures: Counter[str] = Counter()
        fits = 0
        for piece in self._pieces():
            best, failed = piece.drop_duplicates("model"), piece[~succeeded(piece)]
            wins.update(map(label, best["family"], best["rotation"]))
            verdicts.update(best["verdict"])
            failures.update(failed["status"] + " (" + failed["family"] + ")")
            fits += len(piece)
        models = self.manifest["models"]
        meanings = dict(zip(VERDICTS, (f"KL < {GOOD}", "", f"KL > {POOR}"), strict=True))

        def line(name: str, count: int, note: str = "") -> str:
            return f"  {name:<14}{count:>10,}{count / models:>8.1%}  {note}".rstrip()

        return "\n".join(
            [
                f"{models:,} models, {fits:,} fits",
                "\nIs the closest family good enough?",
                *(
                    line(name, verdicts[name], meanings.get(name, ""))
                    for name in meanings | verdicts
                ),
                "\nWhich family is closest?",
                *(line(*item) for item in wins.most_common()),
                "\nFits that did not succeed:"
                if failures
                else "\nEvery fit converged or ended on a bound.",
                *(f"  {name}: {count:,}" for name, count in failures.most_common()),
            ]
        )

    def __repr__(self) -> str:
        return self.summary()
