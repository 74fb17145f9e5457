"""Warn of a flag that was repeated, though it holds one value."""

from collections import Counter
from typing import TYPE_CHECKING

from typer.core import TyperCommand

from jaxcop.cli.terminal import tell

if TYPE_CHECKING:
    from typer._click.core import Context


class Command(TyperCommand):
    """The last use of a flag wins, so that a script can override its defaults, but not silently."""

    def parse_args(self, ctx: "Context", args: list[str]) -> list[str]:
        _, _, uses = self.make_parser(ctx).parse_args(args=list(args))
        for flag, count in Counter(uses).items():
            takes_value = not getattr(flag, "is_flag", False)
            if count > 1 and takes_value and not flag.multiple:
                tell("Warning", only_the_last(flag.opts[0]))
        return super().parse_args(ctx, args)


def only_the_last(flag: str) -> str:
    return (
        f"{flag} was given more than once, and only the last counts. "
        "Where a flag takes a list, give all its items at once, with commas."
    )
