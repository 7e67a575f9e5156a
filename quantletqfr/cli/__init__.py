"""The quantletqfr command."""

from collections.abc import Sequence

from quantletqfr.cli.options import build_parser

__all__ = ["main"]


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and give its exit code: 0, 1 for bad input, 2 for bad usage, 130 if interrupted."""
    options = build_parser().parse_args(arguments)
    try:
        # This takes seconds, which --help and a usage error should not wait for.
        from quantletqfr.cli.commands import run
    except KeyboardInterrupt:
        return 130
    return run(options)
