"""The strata and clusters of a survey, and the variance that they give a total."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxcop.data.columns.advice import option
from jaxcop.data.columns.spelling import comma_list, whole_as_int
from jaxcop.data.columns.values import BadPair, Column, as_array
from jaxcop.data.files.missing import MISSING
from jaxcop.numerics.types import Flags, Floats, Integers

# With fewer degrees of freedom than this, intervals of 1.96 standard errors are too short.
FEW_DEGREES = 25
_MOST_NAMED = 5
_ONE_CLUSTER = "all rows that are used are in one cluster, so there is no variance"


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

    def degrees_of_freedom(self, weight: Floats) -> float:
        """Those of a variance, if the rows have these weights. It is 0 if one cluster has them all.

        They are the clusters that have weight less the strata, cut as far as the clusters are uneven.
        """
        totals = np.bincount(self.cluster, weight, len(self.stratum))
        held = np.bincount(self.stratum, self.copies * (totals > 0))
        evenness = totals.sum() ** 2 / np.sum(totals**2 / self.copies) / held.sum()
        free = min(np.minimum(held, self.counts - 1).sum(), held.sum() - 1)
        return float(free and max(free * evenness, 1))

    def remarks(self, weight: Floats) -> tuple[str, list[str]]:
        """A note on the design, and a caution if its errors are rough. Raises `BadPair` if it has none."""
        degrees = round(self.degrees_of_freedom(weight))
        if not degrees:
            raise BadPair("bad_design", _ONE_CLUSTER)
        strata = len(self.counts)
        parts = [f"{int(self.counts.sum()):,} clusters"] * self.has_clusters
        parts += [f"{strata:,} strata" if strata > 1 else "one stratum"]
        worth = f"about {degrees:,} degree{'s' * (degrees > 1)} of freedom"
        caution = (
            f"The rows lie in so few clusters, or such uneven ones, that they have only {worth}. The standard "
            "errors and tests are rough, and the errors may be far too small: "
            "at least take intervals from the t distribution."
        )
        note = f"The standard errors allow for {' in '.join(parts)}, with {worth}."
        return note, [caution] * (degrees < FEW_DEGREES)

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
        # Householder's reflection of a stratum's first cluster onto their mean gives those contrasts.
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
            raise BadPair("bad_design", _ONE_CLUSTER)
        raise BadPair("bad_design", _lonely_error([names[i] for i in lonely], clusters is None))
    return design, placed


def _labelled(column: Column | None, name: str, default: Integers) -> tuple[Integers, list[object]]:
    """The number of each row's label, or -1, and the labels. Both go by the labels' text, not the rows' order."""
    if column is None:
        return default, []
    # A gap would turn nullable integers into floats, and so merge long labels.
    is_nullable = isinstance(getattr(column, "dtype", None), pd.api.extensions.ExtensionDtype)
    values = as_array(pd.Series(column).astype(object) if is_nullable else column, name)
    if len(values) != len(default):
        raise BadPair(
            "unequal_lengths",
            f"unequal lengths: there are {len(default)} rows, and {name} has {len(values)} values",
        )
    codes, found = pd.factorize(values)
    labels = list(map(whole_as_int, found.tolist()))
    order = np.argsort(list(map(str, labels)), kind="stable")
    numbers = np.where([str(own).strip() in MISSING for own in labels], -1, np.argsort(order))
    return np.append(numbers, -1)[codes], [labels[i] for i in order]


def _lonely_error(strata: list[object], of_rows: bool) -> str:
    named = comma_list(list(map(repr, strata[:_MOST_NAMED])))
    named += f" and {len(strata) - _MOST_NAMED:,} more" * (len(strata) > _MOST_NAMED)
    which = f"the stratum {named} has" if len(strata) == 1 else f"the strata {named} each have"
    return (
        f"{which} only one {'row' if of_rows else 'cluster'}, which gives no variance. "
        f"Join it to a similar stratum, keeping the labels of their clusters apart, or leave out {option('strata')}"
    )
