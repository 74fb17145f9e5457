"""The fixed shapes of the engine's arrays, which follow the device and the amount of work.

A kernel is compiled for each shape that it meets, so the arrays have a few fixed capacities. On a
CPU, loops with a run-time count visit only the part that is in use. On a GPU a loop costs a wait, so
the capacities follow the work, and a few wide blocks cover it.
"""

from typing import NamedTuple

from jaxcop.runtime.devices import device_memory, wide_blocks
from jaxcop.runtime.haste import is_hasty

# The nodes in a tile.
TILE = 16
# The nodes in a quarter of a tile, which is the least that a pooled cell takes.
QUARTER = TILE // 4
# A page is built in this many blocks: on a CPU, and on a GPU.
_PAGE_BLOCKS = 63
_DENSE_PAGE_BLOCKS = 8
# The rotations of a family: 0, 90, 180 and 270 degrees.
TURNS = 4
# The tables that a hasty chunk holds, and a GPU's smallest.
FEW_TABLES = 64
# On a GPU: the capacities of a chunk, and the least tiles of its page for each of its tables.
_DENSE_TABLES = (FEW_TABLES, 512, 2048, 8192, 32768)
_TILES_A_TABLE = 16
_LEAST_DENSE_PAGE = 8192
# The memory that a chunk takes there, for each tile of its page.
_BYTES_A_TILE = 12_000
# On a CPU, the cells of a chunk fill about this many pages at most, unless one problem has more.
_MOST_PAGES = 5


class Blocks(NamedTuple):
    """How much a loop over the queue takes at a time."""

    tiles: int  # in the objective
    points: int  # the same for tiles of points, whose arithmetic is shorter
    costly: int  # the same for a costly family, whose last few lanes must not fill wide blocks
    lanes: int  # in the solver


# A block must stay in the cache. A width that is a power of two would map its arrays to the same
# cache lines.
_BLOCKS = Blocks(tiles=72, points=200, costly=24, lanes=72)
# A small call would leave those mostly empty.
_HASTY_BLOCKS = Blocks(tiles=6, points=12, costly=6, lanes=4)


class Sizes(NamedTuple):
    """The capacities of a chunk's arrays."""

    tables: int  # in the search's arrays. NumPy's, on a CPU, have none to spare
    page_tables: int  # that a page has room for
    page_tiles: int
    bench: int = 0  # the tiles of a dense round, or 0 where lanes are queued
    queue: int = 0  # the lanes that a queue has room for
    blocks: Blocks = _BLOCKS

    @property
    def is_dense(self) -> bool:
        return self.bench > 0


def _on_cpu() -> Sizes:
    """Those of a full chunk."""
    if is_hasty():
        return Sizes(FEW_TABLES, FEW_TABLES, _PAGE_BLOCKS * 16, queue=256, blocks=_HASTY_BLOCKS)
    return Sizes(1024, 1024, _PAGE_BLOCKS * 136, queue=2048)


def sizes_for(tables: int, tiles: int = 0) -> Sizes:
    """The sizes for a chunk of this many tables, which have about this many tiles in all."""
    if not wide_blocks():
        return _on_cpu()._replace(tables=tables)
    capacity = next(size for size in _DENSE_TABLES if size >= tables)
    needed = max(_TILES_A_TABLE * capacity, min(tiles, _largest_page()))
    page_tiles = _LEAST_DENSE_PAGE
    while page_tiles < needed:
        page_tiles *= 4
    bench = page_tiles // _DENSE_PAGE_BLOCKS
    return Sizes(capacity, capacity, page_tiles, bench, queue=capacity * TURNS)


def _largest_page() -> int:
    """The tiles of the largest page that a GPU's memory has room for."""
    page_tiles = _LEAST_DENSE_PAGE
    while 4 * page_tiles * _BYTES_A_TILE <= device_memory():
        page_tiles *= 4
    return page_tiles


def most_tables() -> int:
    """The capacity of the largest chunk."""
    return _DENSE_TABLES[-1] if wide_blocks() else _on_cpu().tables


def largest_chunk() -> tuple[int, int]:
    """The most tables and cells of a chunk."""
    if not wide_blocks():
        sizes = _on_cpu()
        return sizes.tables, _MOST_PAGES * sizes.page_tiles * TILE
    page_tiles = _largest_page()
    # The rest of the page is left for tiles that are partly filled.
    return min(page_tiles // _TILES_A_TABLE, most_tables()), page_tiles * TILE * 7 // 8


def page_block(page_tiles: int) -> int:
    """The tiles that a loop over a page takes at a time."""
    return page_tiles // (_DENSE_PAGE_BLOCKS if wide_blocks() else _PAGE_BLOCKS)
