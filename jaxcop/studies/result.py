"""The results of a finished sweep."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from jaxcop.results import succeeded
from jaxcop.studies.folder import Folder, Manifest, atomically
from jaxcop.studies.study import Study
from jaxcop.studies.summary import summarise


@dataclass(frozen=True, repr=False, eq=False)
class Sweep:
    """The finished sweep in a folder.

    The results stay on disk. Every method but `to_frame` reads them a chunk at a time, and so works
    on a sweep that is larger than memory.

    Args:
        folder: The `out` of a finished sweep.

    Examples:
        >>> block = {"kind": "mixture", "weights": [0.5, 0.5], "loc": [0, {"grid": [1, 2, 3]}]}
        >>> finished = jc.sweep(jc.Study(families="gaussian", models=[block]), "gaps")
        >>> len(jc.Sweep("gaps").to_frame())
        3
    """

    folder: str | os.PathLike[str]

    def __post_init__(self) -> None:
        # A folder without a finished sweep is refused now, and not at its first use.
        _ = self._manifest

    @property
    def _files(self) -> Folder:
        return Folder(self.folder)

    @cached_property
    def _manifest(self) -> Manifest:
        manifest = self._files.read_manifest()
        if manifest is None or not self._files.is_complete(manifest):
            raise ValueError(
                f"{self.folder} holds no finished, undamaged sweep; run the sweep again to finish it"
            )
        return manifest

    @property
    def manifest(self) -> dict[str, object]:
        """The content of manifest.json."""
        return self._manifest.model_dump(exclude_unset=True)

    @property
    def study(self) -> Study:
        """The study that was run."""
        return Study(**self._manifest.study)

    def to_frame(self) -> pd.DataFrame:
        """Return a row for each model and candidate: the columns of `project`, then the model's."""
        return pd.read_parquet(self._files.results)

    def winners(self, most: int | None = None) -> pd.DataFrame:
        """Return the row of the closest candidate to each model.

        With `most`, only a sample of about that many models is returned, the same one every time.
        """
        share = min(1, most / self._manifest.models) if most else 1
        samples = []
        for number, closest in enumerate(self._winners_in_chunks()):
            samples.append(closest.sample(frac=share, random_state=number).sort_index())
        return pd.concat(samples, ignore_index=True)

    def _winners_by_block(self, most: int) -> pd.DataFrame:
        """`winners`, with about `most` models of each block at most, so that a small one stays whole."""
        shares = most / np.array([block.count for block in self.study.models])
        generator = np.random.default_rng(0)
        samples = []
        for closest in self._winners_in_chunks():
            samples.append(closest[generator.random(len(closest)) < shares[closest["block"]]])
        return pd.concat(samples, ignore_index=True)

    def _worst(self, count: int) -> pd.DataFrame:
        """The `winners` with the largest KL, among the fits that succeeded."""
        worst = [rows[succeeded(rows)].nlargest(count, "kl") for rows in self._winners_in_chunks()]
        return pd.concat(worst).nlargest(count, "kl")

    def write_csv(self) -> Path:
        """Write every row to results.csv in the sweep's folder, and return its path."""
        path = self._files.path / "results.csv"
        with atomically(path) as scratch, scratch.open("w", newline="") as file:
            for number, rows in enumerate(self._chunks()):
                # An array would be written rounded, and without commas.
                for name in {"params", "order"} & set(rows):
                    rows[name] = rows[name].map(np.ndarray.tolist, na_action="ignore")
                rows.to_csv(file, header=number == 0, index=False)
        return path

    def summary(self) -> str:
        """Return a text that counts the verdicts, the wins of each family, and the failed fits.

        It counts all the blocks together. Printing the sweep adds a line for each block.
        """
        return summarise(self._chunks(), self._manifest.models)

    def __repr__(self) -> str:
        return summarise(self._chunks(), self._manifest.models, self.study.models)

    def _winners_in_chunks(self) -> Iterator[pd.DataFrame]:
        return (rows.drop_duplicates("model") for rows in self._chunks())

    def _chunks(self) -> Iterator[pd.DataFrame]:
        """Read the rows a chunk at a time. No model is split between two."""
        with pq.ParquetFile(self._files.results) as file:
            for group in range(file.num_row_groups):
                yield file.read_row_group(group).to_pandas()
