"""Weighted completions of rows whose missing variables have no law in closed form.

This is importance sampling on the vine's density, in the normal scores of the hidden variables. The
first proposal of a row is their linear regression on its known scores. A row whose weights are uneven
is tried again with the mean and the covariance that they show, and then with more completions.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxcop.copulas.place import Place, middle_of, where
from jaxcop.copulas.scores import scores_at
from jaxcop.numerics.types import Flags, Floats, Integers
from jaxcop.runtime.threads import parallel_map
from jaxcop.vines.conditional_law import log_total
from jaxcop.vines.joint import JointLaw

# The completions of each attempt, as multiples of the effective number that is wanted.
_ATTEMPTS = (2, 2, 4, 8, 32, 128)
_MOST_COMPLETIONS = 16_384
# A proposal has logistic coordinates, whose tails outlast the normal's. This scale is a little wide.
_SCALE = 0.62
# One completion in so many is drawn wider, to find a mode that the regression does not show.
_WIDE_ONE_IN = 8
_WIDER = 1.5
_FARTHEST_SCORE = 30.0
# The entries of the proposals' covariances that are held at a time.
_MOST_ENTRIES = 2_000_000


class Completions(NamedTuple):
    """Some rows, each completed in several ways."""

    rows: Integers  # positions among the rows that the maker of the completions was given
    places: list[Place]  # of each variable: the completions of one row after another
    log_weight: Float[np.ndarray, "rows completions"] | None  # None if each row is alone, as it is

    def of_rows(self, chosen: Integers) -> "Completions":
        if self.log_weight is None:
            return Completions(self.rows[chosen], [own[chosen] for own in self.places], None)
        size = self.log_weight.shape[1]
        own = (chosen[:, None] * size + np.arange(size)).ravel()
        places = [place[own] for place in self.places]
        return Completions(self.rows[chosen], places, self.log_weight[chosen])


class _Proposal(NamedTuple):
    """For each row. A variable that is not hidden has the mean 0 and the variance 1, and is not used."""

    hidden: Bool[np.ndarray, "rows variables"]
    mean: Float[np.ndarray, "rows variables"]
    covariance: Float[np.ndarray, "rows variables variables"]
    slopes: Float[np.ndarray, "rows variables"]  # of the target on the hidden variables, or 0

    def moved(self, mean: Floats, covariance: Floats) -> "_Proposal":
        among_hidden = _among(self.hidden, covariance + 1e-10 * np.eye(mean.shape[1]))
        return self._replace(mean=mean * self.hidden, covariance=among_hidden)

    def of_rows(self, chosen: Integers) -> "_Proposal":
        return _Proposal(*(own[chosen] for own in self))


class Sampler(NamedTuple):
    """Call it in float64."""

    joint: JointLaw
    covariance: Float[np.ndarray, "variables variables"]  # of the normal scores of the places
    wanted: int  # the effective number of completions of a row
    # Without it all rows have the same points, so that a row's result is the same in any table.
    entropy: int | None = None
    target: int | None = None  # a variable whose law the completions are to give
    widening: float = 1.0  # of the hidden scores' law, exactly so if that is normal

    def visit(
        self,
        values: Float[np.ndarray, "variables all_rows"],
        rows: Integers,
        hidden: Bool[np.ndarray, "rows variables"],
        use: Callable[[Completions], None],
    ) -> Floats:
        """Hand the completions of each of the rows to `use`, on threads. Return their effective numbers."""
        effective = np.zeros(len(rows))
        most = max(_MOST_ENTRIES // self.covariance.size, 1)
        for start in range(0, len(rows), most):
            part = slice(start, start + most)
            places = self.joint.places(values[:, rows[part]])
            known = Completions(np.arange(len(rows))[part], places, None)
            self._refine(known, self._regression(places, hidden[part]), use, effective)
        return effective

    def _refine(
        self,
        known: Completions,
        proposal: _Proposal,
        use: Callable[[Completions], None],
        effective: Floats,
    ) -> None:
        def attempt(number: int, size: int, own: Integers) -> None:
            batch = known.of_rows(own)
            found, better = self._attempt(batch, proposal.of_rows(own), number, size)
            effective[batch.rows] = _effective(found.log_weight)
            proposal.mean[own], proposal.covariance[own] = better.mean, better.covariance
            done = (effective[batch.rows] >= self.wanted) | (number == len(_ATTEMPTS) - 1)
            if done.any():
                use(found.of_rows(np.flatnonzero(done)))

        for number, multiple in enumerate(_ATTEMPTS):
            size = min(multiple * self.wanted, _MOST_COMPLETIONS)
            left = np.flatnonzero(effective[known.rows] < self.wanted)
            most = max(self.joint.chunk_rows // size, 1)
            chunks = [left[start : start + most] for start in range(0, len(left), most)]
            parallel_map(partial(attempt, number, size), chunks)

    def _regression(self, places: Sequence[Place], hidden: Flags) -> _Proposal:
        scores = np.column_stack([scores_at(middle_of(own)) for own in places])
        known = ~np.isnan(scores)
        slopes = self._slopes(known)
        mean = np.einsum("rk,rkv->rv", np.where(known, scores, 0), slopes)
        # A hidden level is drawn as a point within it, which varies more than its middle.
        within = np.diag(np.maximum(1 - np.diag(self.covariance), 0))
        covariance = self.covariance - self.covariance @ slopes + within
        of_target = np.zeros(mean.shape)
        if self.target is not None:
            of_target = self._slopes(known | hidden)[..., self.target] * hidden
        return _Proposal(hidden, mean, covariance, of_target).moved(mean, covariance)

    def _slopes(self, chosen: Flags) -> Float[np.ndarray, "rows regressors variables"]:
        """Those of each variable on the ones that are chosen in each row."""
        ridged = self.covariance + 1e-8 * np.eye(len(self.covariance))
        return np.linalg.solve(_among(chosen, ridged), self.covariance * chosen[:, :, None])

    def _attempt(
        self, known: Completions, proposal: _Proposal, number: int, size: int
    ) -> tuple[Completions, _Proposal]:
        """The completions of some rows, and the proposal that they suggest."""
        scores, log_proposed = _proposed(proposal, self._points(known.rows, number, size))
        row = np.repeat(np.arange(len(known.rows)), size)
        places = [own[row] for own in known.places]
        for variable in np.flatnonzero(proposal.hidden.any(axis=0)).tolist():
            points = Place.from_scores(scores[:, variable].ravel())
            drawn = self.joint.margins[variable].holding(points)
            places[variable] = where(proposal.hidden[row, variable], drawn, places[variable])

        log_density = self.joint.log_density(self.joint.conditionals(places)).reshape(-1, size)
        log_density -= np.sum(scores**2, axis=1, where=proposal.hidden[..., None]) / 2
        log_weight = log_density / self.widening**2 - log_proposed
        log_weight[~np.isfinite(log_weight)] = -np.inf
        with np.errstate(invalid="ignore"):
            log_weight -= log_total(log_weight)[:, None]
        return Completions(known.rows, places, log_weight), _adapted(proposal, scores, log_weight)

    def _points(
        self, rows: Integers, number: int, size: int
    ) -> Float[np.ndarray, "rows variables size"]:
        """Two Latin hypercubes side by side: one for the wide part of the proposal, and one for the rest."""
        count = len(self.covariance)
        seed = [number] if self.entropy is None else [number, self.entropy, rows[0]]
        generator = np.random.default_rng(seed)
        shape = (1 if self.entropy is None else len(rows), count)
        cubes = []
        for own in (size // _WIDE_ONE_IN, size - size // _WIDE_ONE_IN):
            strata = generator.permuted(np.broadcast_to(np.arange(own), (*shape, own)), axis=-1)
            within = (
                0.5 if self.entropy is None else generator.uniform(1e-9, 1 - 1e-9, strata.shape)
            )
            cubes.append((strata + within) / own)
        return np.concatenate(cubes, axis=-1)


def _among(chosen: Flags, covariance: Floats) -> Floats:
    """For each row, the covariance of its chosen variables, and the identity elsewhere."""
    return np.where(chosen[:, :, None] & chosen[:, None, :], covariance, np.eye(chosen.shape[1]))


def _proposed(proposal: _Proposal, points: Floats) -> tuple[Floats, Floats]:
    """The scores, (rows, variables, completions), and the log of the proposal's density there."""
    hidden = proposal.hidden[..., None]
    size = points.shape[-1]
    wide = size // _WIDE_ONE_IN
    # The wide part has some of the margins' own spread besides, and all of it in one dimension.
    extra = np.eye(hidden.shape[1]) / hidden.sum(axis=1)[..., None] ** 2
    wider = proposal.moved(proposal.mean, _WIDER**2 * proposal.covariance + extra)
    roots, wide_roots = _SCALE * _root(proposal), _SCALE * _root(wider)
    logistic = np.log(points / (1 - points))
    offsets = np.concatenate([wide_roots @ logistic[..., :wide], roots @ logistic[..., wide:]], -1)

    def log_density(root: Floats) -> Floats:
        sizes = np.abs(np.linalg.inv(root) @ offsets)
        each = -sizes - 2 * np.log1p(np.exp(-sizes))
        return np.sum(each, axis=1, where=hidden) - np.linalg.slogdet(root).logabsdet[:, None]

    proposed = np.logaddexp(
        np.log(wide) + log_density(wide_roots), np.log(size - wide) + log_density(roots)
    )
    scores = proposal.mean[..., None] + offsets
    return np.clip(scores, -_FARTHEST_SCORE, _FARTHEST_SCORE), proposed


def _root(proposal: _Proposal) -> Float[np.ndarray, "rows variables variables"]:
    """A square root of the covariance, reflected so that one coordinate alone moves the target.

    A hypercube's points are evenly spaced along each coordinate, but not along any other direction.
    """
    root = np.linalg.cholesky(proposal.covariance)
    normal = np.einsum("rv,rvc->rc", proposal.slopes, root)
    rows, axis = np.arange(len(root)), np.abs(normal).argmax(axis=1)
    normal[rows, axis] += np.copysign(np.linalg.norm(normal, axis=1), normal[rows, axis])
    normal /= np.maximum(np.linalg.norm(normal, axis=1, keepdims=True), np.finfo(float).tiny)
    return root - 2 * (root @ normal[..., None]) * normal[:, None]


def _effective(log_weight: Floats | None) -> Floats:
    """Kish's effective number of each row's completions, or 0 if none has weight."""
    assert log_weight is not None
    return np.nan_to_num(1 / np.exp(2 * log_weight).sum(axis=1))


def _adapted(proposal: _Proposal, scores: Floats, log_weight: Floats) -> _Proposal:
    """Few effective completions say little of the covariance, so then the old one counts for more."""
    weight = np.nan_to_num(np.exp(log_weight))[:, None]
    effective = _effective(log_weight)[:, None]
    mean = np.where(effective > 0, np.sum(weight * scores, axis=-1), proposal.mean)
    centred = scores - mean[..., None]
    covariance = (weight * centred) @ centred.transpose(0, 2, 1)
    trust = (effective / (effective + proposal.hidden.sum(axis=1, keepdims=True)))[..., None]
    return proposal.moved(mean, trust * covariance + (1 - trust) * proposal.covariance)
