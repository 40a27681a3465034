"""The `tuna-mse` command. Slow imports wait until they are needed, so that --help is instant."""

from mse.command.entry import main

__all__ = ["main"]
