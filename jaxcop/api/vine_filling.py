"""Draws from a vine as tables: whole rows given some values, and the gaps of the user's own rows."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from jaxcop.data.columns.advice import warn, which_rows
from jaxcop.data.columns.spelling import comma_list
from jaxcop.data.files.cells import is_open_end
from jaxcop.data.files.frames import TableLike, as_rows
from jaxcop.data.files.names import ColumnIndex
from jaxcop.data.files.table import Table, holds_text
from jaxcop.numerics.types import Floats, Integers
from jaxcop.pairs.margin import Margin
from jaxcop.pairs.new_rows import column_for, has_measures, new_values, read_rows
from jaxcop.runtime.draws import Seed, generator_of
from jaxcop.runtime.limits import require_count, require_draws
from jaxcop.runtime.progress import Progress, tally
from jaxcop.vines.drawing import draw
from jaxcop.vines.joint import JointLaw


def simulated(
    joint: JointLaw, n: int, seed: Seed, given: TableLike | None, progress: Progress
) -> pd.DataFrame:
    margins = joint.margins
    require_draws(n, (len(margins),))
    table, values = _given_values(margins, given)
    rows = values.shape[1]
    if rows not in (1, n):
        raise ValueError(
            f"given has {rows:,} rows; it needs one, or one for each of the {n:,} draws"
        )
    drawn = _drawn(joint, values, np.arange(rows), n if rows == 1 else 1, seed, progress)

    columns = {}
    for margin, own, known in zip(margins, drawn.reshape(n, len(margins)).T, values, strict=True):
        if table is None or margin.could_draw(known[~np.isnan(known)]).all():
            columns[margin.name] = margin.like_the_data(own)
        else:
            row = np.arange(n) % rows
            gaps = np.flatnonzero(np.isnan(known[row]))
            cells = _cells_of(table, margin).iloc[row]
            columns[margin.name] = _filled(cells, gaps, own[gaps], margin).array
    return pd.DataFrame(columns, copy=False)


def _given_values(
    margins: Sequence[Margin], given: TableLike | None
) -> tuple[Table | None, Floats]:
    """The table, and the values of all variables in it."""
    if given is None or (isinstance(given, Mapping | pd.Series) and not len(given)):
        return None, np.full((len(margins), 1), np.nan)
    table = as_rows(given, [])
    # A misspelt name would otherwise be no condition at all.
    names = ColumnIndex(margin.name for margin in margins)
    for name in table.names:
        names.find(name, by_number=False)
    present = _present(table, margins)
    for number in present:
        # This refuses an unseen level, which would leave no draws.
        margins[number].require_places(column_for(table, margins[number]))
    values = np.full((len(margins), len(table.frame)), np.nan)
    values[present] = read_rows(table, [margins[number] for number in present]).values
    return table, values


def imputed(
    joint: JointLaw, rows: TableLike, draws: int, seed: Seed, progress: Progress, widening: float
) -> list[pd.DataFrame]:
    margins = joint.margins
    require_count("draws", draws, least=1)
    table = as_rows(rows, [])
    present = _present(table, margins)
    if absent := [own.name for number, own in enumerate(margins) if number not in present]:
        warn(
            f"the rows have no {comma_list(absent)}, so the draws are given only their other columns"
        )
    read = read_rows(table, [margins[number] for number in present])
    wanted = np.flatnonzero(np.isnan(read.values).any(axis=0) & read.usable)
    require_draws(len(wanted), (draws, len(margins)))
    values = np.full((len(margins), len(wanted)), np.nan)
    values[present] = read.values[:, wanted]
    drawn = _drawn(joint, values, wanted, draws, seed, progress, widening)

    is_frame = isinstance(rows, pd.DataFrame)
    whole = rows if isinstance(rows, pd.DataFrame) else table.frame.reset_index(drop=True)
    frames = [whole.copy() for _ in range(draws)]
    for number in present:
        margin = margins[number]
        gaps = np.flatnonzero(np.isnan(values[number]))
        if is_frame and not len(gaps):
            continue
        cells = _cells_of(table, margin)
        position = table.columns.find(margin.name, by_number=False)
        for frame, own in zip(frames, drawn[gaps, :, number].T, strict=True):
            filled = _filled(cells, wanted[gaps], own, margin)
            frame.isetitem(position, filled.set_axis(frame.index))
    return frames


def _present(table: Table, margins: Sequence[Margin]) -> list[int]:
    """The numbers of the variables that the table has."""
    present = [number for number, own in enumerate(margins) if table.columns.has(own.name)]
    if not present:
        names = comma_list([margin.name for margin in margins])
        raise ValueError(f"the rows have none of the vine's columns, which are {names}")
    return present


def _drawn(
    joint: JointLaw,
    values: Floats,
    positions: Integers,
    count: int,
    seed: Seed,
    progress: Progress,
    widening: float = 1.0,
) -> Floats:
    """`positions` are those by which messages name the rows."""
    with tally(progress, values.shape[1] * count, "rows") as done:
        drawn, doubtful = draw(joint, values, count, generator_of(seed), done, widening)
    lost = np.isnan(drawn).any(axis=(1, 2))
    if lost.any():
        raise ValueError(
            f"nothing can be drawn given {which_rows(positions[lost])}: under the vine, that "
            "combination of values is too unlikely to compute with. Check it for a mistake"
        )
    if doubtful.any():
        warn(
            f"the draws given {which_rows(positions[doubtful])} may be far from their law: the values "
            "are very unlikely under the vine, or the gaps too many. Check them for a mistake"
        )
    return drawn


def _cells_of(table: Table, margin: Margin) -> pd.Series:
    """A column as it was given. Numbers and dates that were text are read, to match those that are drawn."""
    given = table.frame.iloc[:, table.columns.find(margin.name, by_number=False)]
    if not (has_measures(margin) and holds_text(given)):
        return given
    if margin.levels and given.astype(str).str.match("0[0-9]").any():
        # Such codes as 007 are no numbers to their users.
        return given
    read = column_for(table, margin)
    open_ends = given.isin([cell for cell in given.unique() if is_open_end(cell)]) & read.notna()
    return read.astype(object).mask(open_ends, given) if open_ends.any() else read


def _filled(cells: pd.Series, gaps: Integers, values: Floats, margin: Margin) -> pd.Series:
    """The cells with the values at those positions, in their own dtype if it can hold them."""
    if not len(gaps):
        return cells
    new = pd.Series(margin.like_the_data(values)).astype(object)
    filled = cells.astype(object)
    filled.iloc[gaps] = _written_like(new, cells, margin).to_numpy()
    if isinstance(cells.dtype, pd.CategoricalDtype):
        return filled.astype(_with_levels(cells.dtype, filled.iloc[gaps], margin)).infer_objects()
    inferred = filled.infer_objects()
    if cells.isna().all() or cells.dtype == object:
        return inferred
    try:
        same = filled.astype(cells.dtype)
    except (TypeError, ValueError, OverflowError):
        return inferred
    # An integer type may have cut off a fraction, or gone round.
    return same if cells.dtype.kind not in "iu" or (same == inferred).all() else inferred


def _written_like(new: pd.Series, cells: pd.Series, margin: Margin) -> pd.Series:
    """Levels as the cells write them, such as by a code, and dates without a time if the cells have none."""
    known = cells.dropna().drop_duplicates()
    if pd.api.types.infer_dtype(known) == "date":
        return new.map(lambda time: time.date())
    if not margin.levels or known.empty:
        return new
    spellings = dict(margin.notation.labels) if cells.dtype.kind in "iuf" else {}
    # Where levels were merged, a cell may have the value of a level and yet be another.
    if not margin.notation.merged:
        of_value = dict(zip(margin.read_freely(new_values(known, margin)), known, strict=True))
        levels = zip(margin.levels, margin.values, strict=True)
        spellings |= {level: of_value[value] for level, value in levels if value in of_value}
    return new.map(lambda level: spellings.get(level, level))


def _with_levels(
    dtype: pd.CategoricalDtype, new: pd.Series, margin: Margin
) -> pd.CategoricalDtype | type:
    """One that also has the new levels, unless their place in its order is unknown."""
    added = pd.Index(new.unique()).difference(dtype.categories, sort=False)
    if added.empty or not dtype.ordered:
        return pd.CategoricalDtype([*dtype.categories, *added], dtype.ordered)
    in_order = [level for level in margin.levels if level in dtype.categories] == list(
        dtype.categories
    )
    return pd.CategoricalDtype(margin.levels, ordered=True) if in_order else object
