"""The strata and clusters of a survey, and the variance that they give a total."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcop.data.columns.advice import option
from jaxcop.data.columns.spelling import comma_list, whole_as_int
from jaxcop.data.columns.values import BadPair, Column, as_array
from jaxcop.numerics.types import Flags, Floats, Integers

# With fewer degrees of freedom than this, intervals of 1.96 standard errors covered under 93%.
FEW_DEGREES = 25
_MOST_NAMED = 5


@dataclass(frozen=True)
class Design:
    """Clusters are taken as drawn independently within each stratum, with replacement.

    A cluster stays when its rows are dropped, since that it has none is part of the chance.
    """

    cluster: Integers  # of each row
    stratum: Integers  # of each cluster
    # Without clusters each row is one, and a row that is repeated is so many.
    copies: Floats
    has_clusters: bool = False

    @staticmethod
    def of_rows(repeats: Floats) -> "Design":
        """That of rows which were drawn independently."""
        return Design(np.arange(len(repeats)), np.zeros(len(repeats), int), repeats)

    @cached_property
    def counts(self) -> Floats:
        """The clusters of each stratum."""
        return np.bincount(self.stratum, self.copies).astype(float)

    @property
    def degrees_of_freedom(self) -> int:
        return int(self.counts.sum()) - len(self.counts)

    @property
    def notes(self) -> list[str]:
        strata, degrees = len(self.counts), self.degrees_of_freedom
        parts = [f"{int(self.counts.sum()):,} clusters"] * self.has_clusters
        parts += [f"{strata:,} strata" if strata > 1 else "one stratum"]
        note = f"The standard errors allow for {' in '.join(parts)}, with {degrees:,} degrees of freedom."
        if degrees < FEW_DEGREES:
            note += " With so few they are rough, and may be too small: take intervals from the t distribution."
        return [note]

    def take(self, rows: Integers | Flags) -> "Design":
        return replace(self, cluster=self.cluster[rows])

    def repeated(self, rows: Integers) -> "Design":
        """`take`, where each row is taken as often as it is repeated."""
        if self.has_clusters:
            return self.take(rows)
        own = self.cluster[rows]
        empty = np.setdiff1d(np.arange(len(self.stratum)), own)
        stratum = self.stratum[np.append(own, empty.repeat(self.copies[empty].astype(int)))]
        return Design(np.arange(len(rows)), stratum, np.ones(len(stratum)))

    def contrasts(self, terms: Float[np.ndarray, "k rows"]) -> Float[np.ndarray, "k clusters"]:
        """Their products, summed over the clusters, are the covariance of the totals of the terms."""
        totals = np.array([np.bincount(self.cluster, own, len(self.stratum)) for own in terms])
        means = np.array([np.bincount(self.stratum, own) for own in totals]) / self.counts
        return (totals / self.copies - means[:, self.stratum]) * self._scale

    @cached_property
    def _scale(self) -> Floats:
        return np.sqrt(self.copies * (self.counts / (self.counts - 1))[self.stratum])

    def covariance(self, terms: Float[np.ndarray, "k rows"]) -> Float[np.ndarray, "k k"]:
        contrasts = self.contrasts(terms)
        return contrasts @ contrasts.T

    def multipliers(self, generator: np.random.Generator) -> Floats:
        """Random factors of the rows' terms, whose total then has the design's variance. No row is repeated.

        Each of a stratum's orthogonal contrasts gets a random sign. With two clusters, that picks one.
        """
        signs = generator.integers(2, size=len(self.stratum)) * 2.0 - 1
        signs[self._firsts] = 0
        root = np.sqrt(self.counts)
        sums = np.bincount(self.stratum, signs)
        factors = signs - (sums / (root * (root + 1)))[self.stratum]
        factors[self._firsts] = -sums / root
        return (factors * self._scale)[self.cluster]

    @cached_property
    def _firsts(self) -> Integers:
        return np.unique(self.stratum, return_index=True)[1]


def read_design(
    strata: Column | None, clusters: Column | None, repeats: Floats
) -> tuple[Design | None, Flags]:
    """The design of all the rows that were given, and which have a place in it. Raises `BadPair`.

    The same label in two strata names two clusters.
    """
    placed = repeats > 0
    if strata is None and clusters is None:
        return None, np.ones(len(repeats), bool)
    stratum, names = _labelled(strata, "strata", np.zeros(len(repeats), int))
    within, _ = _labelled(clusters, "clusters", np.arange(len(repeats)))
    placed &= (stratum >= 0) & (within >= 0)
    if not placed.any():
        raise BadPair("bad_design", "no row has both a stratum and a cluster")

    cluster = np.full(len(repeats), -1)
    keys = stratum[placed] * (within.max() + 1) + within[placed]
    _, first, cluster[placed] = np.unique(keys, return_index=True, return_inverse=True)
    used, of_cluster = np.unique(stratum[placed][first], return_inverse=True)
    copies = repeats[placed][first] if clusters is None else np.ones(len(first))
    design = Design(cluster, of_cluster, copies, has_clusters=clusters is not None)
    if (lonely := used[design.counts < 2]).size:
        if strata is None:
            raise BadPair("bad_design", "all rows are in one cluster, so there is no variance")
        raise BadPair("bad_design", _lonely_error([names[i] for i in lonely], clusters is None))
    return design, placed


def _labelled(column: Column | None, name: str, default: Integers) -> tuple[Integers, list[object]]:
    """The number of each row's label, or -1, and the labels. Both go by the labels' text, not the rows' order."""
    if column is None:
        return default, []
    values = as_array(column, name)
    if len(values) != len(default):
        raise BadPair(
            "unequal_lengths",
            f"unequal lengths: there are {len(default)} rows, and {name} has {len(values)} values",
        )
    codes, found = pd.factorize(values)
    labels = list(map(whole_as_int, found.tolist()))
    order = np.argsort(list(map(str, labels)), kind="stable")
    return np.append(np.argsort(order), -1)[codes], [labels[i] for i in order]


def _lonely_error(strata: list[object], of_rows: bool) -> str:
    named = comma_list(list(map(repr, strata[:_MOST_NAMED])))
    named += f" and {len(strata) - _MOST_NAMED:,} more" * (len(strata) > _MOST_NAMED)
    which = f"the stratum {named} has" if len(strata) == 1 else f"the strata {named} each have"
    return (
        f"{which} only one {'row' if of_rows else 'cluster'}, which gives no variance. "
        f"Join it to a similar stratum, keeping the labels of their clusters apart, or leave out {option('strata')}"
    )
