"""The quantletqfr command."""

from quantletqfr.cli.commands import main

__all__ = ["main"]
