"""A few points that stand in for a cloud of them.

The plane of the two logits is cut into boxes, and the points of a box give way to four that have
their weight, mean and covariance. Boxes in the tails hold few points, and keep them.
"""

from typing import NamedTuple

import numpy as np

from jaxcop.numerics.ragged import run_numbers
from jaxcop.numerics.types import Floats, Integers

_STAND_INS = 4
# Boxes cover asinh of a standardised coordinate up to this size. The outer ones reach on from there.
_REACH = 3.0


class Cloud(NamedTuple):
    """Weighted points of the unit square, by sample."""

    x_odds: Floats
    y_odds: Floats
    weight: Floats
    sizes: Integers  # the points in each sample, perhaps 0


def _boxes(cloud: Cloud, x: Floats, y: Floats, fineness: float) -> tuple[Integers, int]:
    """The box of each point, and how many a sample has. They lie along the cloud's diagonal."""
    sample = run_numbers(cloud.sizes)

    def mean(values: Floats) -> Floats:
        return np.bincount(sample, values, len(cloud.sizes)) / np.maximum(cloud.sizes, 1)

    turned = y * np.where(mean(x * y) < 0, -1, 1)[sample]
    half = int(np.ceil(_REACH * fineness))
    box = sample
    for coordinate in (x + turned, x - turned):
        centred = coordinate - mean(coordinate)[sample]
        standard = centred / (np.sqrt(mean(centred * centred)) + 1e-9)[sample]
        # Single precision is enough to choose a box, and its asinh is far quicker.
        step = np.arcsinh(standard.astype(np.float32)) * np.float32(fineness) + np.float32(half)
        box = box * (2 * half) + np.clip(step.astype(np.int64), 0, 2 * half - 1)
    return box, (2 * half) ** 2


def thinned(cloud: Cloud, fineness: float) -> Cloud:
    """Stand-ins for a cloud. Near its centre, a standard deviation is `fineness` boxes wide."""
    x = np.log(cloud.x_odds)
    y = np.log(cloud.y_odds)
    box, per_sample = _boxes(cloud, x, y, fineness)
    crowded = np.bincount(box) > _STAND_INS
    weight = np.bincount(box, cloud.weight)[crowded]

    def mean(values: Floats) -> Floats:
        return np.bincount(box, cloud.weight * values)[crowded] / weight

    mean_x = mean(x)
    mean_y = mean(y)
    xx = mean(x * x) - mean_x**2
    xy = mean(x * y) - mean_x * mean_y
    yy = mean(y * y) - mean_y**2
    # The stand-ins lie on the principal axes, sqrt(2) standard deviations either side of the mean.
    angle = np.arctan2(2 * xy, xx - yy) / 2
    gap = np.hypot(xx - yy, 2 * xy)
    major, minor = np.sqrt(np.maximum([xx + yy + gap, xx + yy - gap], 0))
    along = np.outer(major, [1, -1, 0, 0])
    across = np.outer(minor, [0, 0, 1, -1])
    cos = np.cos(angle)[:, None]
    sin = np.sin(angle)[:, None]
    new_x = mean_x[:, None] + along * cos - across * sin
    new_y = mean_y[:, None] + along * sin + across * cos

    kept = np.flatnonzero(~crowded[box])
    sample = np.append(box[kept], np.flatnonzero(crowded).repeat(_STAND_INS)) // per_sample
    order = np.argsort(sample, kind="stable")
    return Cloud(
        np.append(cloud.x_odds[kept], np.exp(new_x))[order],
        np.append(cloud.y_odds[kept], np.exp(new_y))[order],
        np.append(cloud.weight[kept], (weight / _STAND_INS).repeat(_STAND_INS))[order],
        np.bincount(sample, minlength=len(cloud.sizes)),
    )
