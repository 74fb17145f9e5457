"""The tables of ranks from which the empirical beta copula is evaluated.

The copula is a mean over the n rows of a sample. The row with ranks (r, s) gives F_r(u) F_s(v),
where F_r is the CDF of Beta(r, n + 1 - r). F_r(u) is P(Binomial(n, u) >= r), so it is 1 for ranks
well below n u, and 0 for ranks well above. The O(sqrt n) ranks between are the *window* of u.

The tables find the rows whose ranks lie in a window, and count those below two windows, without a
pass over the sample.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float, Int

# A window's width is a multiple of this, because its cumulative sum is taken in rows of this length.
ROW_LENGTH = 16


class WindowLayout(NamedTuple):
    """The size and placing of the windows for some sample sizes, all counted in ranks."""

    most_rows: int
    # How far a window extends at least, on each side of n u.
    reach: int
    # Windows start at multiples of this, which keeps the table of counts to about 4 n entries.
    spacing: int
    width: int

    @property
    def length(self) -> int:
        """Of a table that is indexed by rank."""
        return self.most_rows + 1 + self.width


def window_layout(n: int) -> WindowLayout:
    """Lay out the windows for a sample of n rows. Samples of about one size share it, and so a kernel."""
    most_rows = 1 << max(n - 1, 63).bit_length()
    # By Hoeffding's inequality, the binomial has at most exp(-32), or 1e-14, beyond this reach.
    reach = math.ceil(4 * math.sqrt(most_rows))
    spacing = math.isqrt(most_rows) // 2
    least_width = 2 * reach + spacing + 2
    return WindowLayout(most_rows, reach, spacing, math.ceil(least_width / ROW_LENGTH) * ROW_LENGTH)


class RankTables(NamedTuple):
    """What the copula keeps of its samples. The first axis numbers the data sets.

    Ranks run from 1 to n. The tables that are indexed by rank go on past n, so that
    any window can be sliced from them.
    """

    # At r, the second rank of the row whose first rank is r.
    partner_of_first: Int[Array | np.ndarray, "*sets ranks"]
    # At s, the first rank of the row whose second rank is s.
    partner_of_second: Int[Array | np.ndarray, "*sets ranks"]
    # At k, the log of the binomial coefficient C(n, k).
    log_choose: Float[Array | np.ndarray, "*sets ranks"]
    # At (i, j), the number of rows with first rank under i * spacing and second under j * spacing.
    below: Int[Array | np.ndarray, "*sets starts starts"]


def rank_tables(samples: Float[np.ndarray, "2 sets n"], seed: int) -> RankTables:
    """Rank both variables of each data set, with ties broken at random by `seed`, and tabulate."""
    _, set_count, n = samples.shape
    layout = window_layout(n)

    order = np.argsort(samples)
    ordered = np.take_along_axis(samples, order, axis=-1)
    # A sort on two keys takes several times as long.
    if (ordered[..., 1:] == ordered[..., :-1]).any():
        tie_breakers = np.random.default_rng(seed).random(samples.shape)
        order = np.lexsort((tie_breakers, samples))
    ranks = np.empty_like(order)
    np.put_along_axis(ranks, order, np.arange(1, n + 1), axis=-1)

    first_order, second_order = order
    first_ranks, second_ranks = ranks
    return RankTables(
        partner_of_first=_partners(first_order, second_ranks, layout),
        partner_of_second=_partners(second_order, first_ranks, layout),
        log_choose=np.tile(_log_choose(n, layout), (set_count, 1)),
        below=_counts_below(first_ranks, second_ranks, layout),
    )


def _partners(
    order: Int[np.ndarray, "sets n"], other_ranks: Int[np.ndarray, "sets n"], layout: WindowLayout
) -> Int[np.ndarray, "sets ranks"]:
    """List the ranks of one variable in the order that sorts the other."""
    partners = np.take_along_axis(other_ranks, order, axis=-1)
    # No row has rank 0 or a rank above n. Their partner lies past every window, so counts for nothing.
    padded = np.full((len(order), layout.length), layout.length + layout.width, np.int32)
    padded[:, 1 : order.shape[-1] + 1] = partners
    return padded


def _log_choose(n: int, layout: WindowLayout) -> Float[np.ndarray, "ranks"]:
    """Return log C(n, k) for k from 0 on, which is -inf past n."""
    # Extended precision keeps the rounding of a sum of n terms out of the result.
    k = np.arange(n, dtype=np.longdouble)
    logs = np.cumsum(np.log((n - k) / (k + 1)))
    return np.concatenate([[0], logs, np.full(layout.length - n - 1, -np.inf)]).astype(float)


def _counts_below(
    first_ranks: Int[np.ndarray, "sets n"],
    second_ranks: Int[np.ndarray, "sets n"],
    layout: WindowLayout,
) -> Int[np.ndarray, "sets starts starts"]:
    """Count the rows in each square of side `spacing`, and accumulate along both axes."""
    set_count, spacing = len(first_ranks), layout.spacing
    side = layout.most_rows // spacing + 2
    counts = np.zeros((set_count, side, side), np.int32)
    data_set = np.arange(set_count)[:, None]
    np.add.at(counts, (data_set, first_ranks // spacing + 1, second_ranks // spacing + 1), 1)
    return counts.cumsum(1).cumsum(2).astype(np.int32)
