"""The fixed shapes of the engine's arrays, which follow the device and the amount of work.

A kernel is compiled for each shape that it meets, so the arrays have a few fixed capacities, and
loops with a run-time count visit only the part that is in use.
"""

from typing import NamedTuple

from jaxcop.runtime.devices import wide_blocks

# The nodes in a tile.
TILE = 16
# The nodes in a quarter of a tile, which is the least that a pooled cell takes.
QUARTER = TILE // 4
# A page is built in this many blocks.
PAGE_BLOCKS = 63
# The rotations of a family: 0, 90, 180 and 270 degrees.
TURNS = 4
# The tables that the smallest chunk holds, and the largest.
FEW_TABLES = 64
MOST_TABLES = 4096


class Blocks(NamedTuple):
    """How much a loop takes at a time."""

    tiles: tuple[int, ...]  # in the objective, widest first
    points: tuple[int, ...]  # the same for tiles of points, whose arithmetic is shorter
    # The same for a costly family, whose last few lanes must not fill wide blocks.
    costly: tuple[int, ...]
    lanes: int  # in the solver


class Sizes(NamedTuple):
    """Capacities, and the widths of blocks."""

    tables: int  # in a chunk
    lane_tables: int  # the tables that the lanes of a workspace have room for
    page_tiles: int  # in a page
    blocks: Blocks


# On a CPU a block must stay in the cache. A width that is a power of two would map its arrays to
# the same cache lines. Only `tables` differs, so both sizes share the families' kernels.
_CPU_LARGE = Sizes(
    1024,
    1024,
    PAGE_BLOCKS * 136,
    Blocks(tiles=(72,), points=(200,), costly=(24,), lanes=72),
)
_CPU_SMALL = _CPU_LARGE._replace(tables=FEW_TABLES)
# A GPU wants wide blocks for the bulk of a round, and a narrow one for what is left over.
_GPU_LARGE = Sizes(
    MOST_TABLES,
    MOST_TABLES,
    PAGE_BLOCKS * 512,
    Blocks(tiles=(2048, 256), points=(2048, 256), costly=(2048, 256), lanes=2048),
)
_GPU_SMALL = Sizes(
    FEW_TABLES,
    FEW_TABLES,
    PAGE_BLOCKS * 128,
    Blocks(tiles=(256,), points=(256,), costly=(256,), lanes=256),
)


def sizes_for(tables: int) -> Sizes:
    """The sizes for a chunk of this many tables."""
    few = tables <= FEW_TABLES
    if wide_blocks():
        return _GPU_SMALL if few else _GPU_LARGE
    return _CPU_SMALL if few else _CPU_LARGE
