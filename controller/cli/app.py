"""The `wattyard` command, put together from the `wattyard.commands` entry points."""

import io
import sys
from importlib.metadata import entry_points, version
from typing import Annotated

import typer

from controller.inputs.errors import InputError
from controller.logs import configure_logs


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"wattyard {version('wattyard')}")
        raise typer.Exit


def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Control a car park's chargers, PV, wind and battery."""


def main(arguments: list[str] | None = None) -> None:
    arguments = sys.argv[1:] if arguments is None else arguments
    app = typer.Typer(callback=_options, no_args_is_help=True, add_completion=False, rich_markup_mode=None)
    app.pretty_exceptions_enable = False
    commands = entry_points(group="wattyard.commands")
    for command in [each for each in commands if [each.name] == arguments[:1]] or commands:
        app.command(command.name)(command.load())
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A user's own text must not crash a command under an ASCII locale.
        sys.stdout.reconfigure(errors="backslashreplace")
    configure_logs()
    try:
        app(arguments, prog_name="wattyard")
    except InputError as error:
        print(error, file=sys.stderr)
        sys.exit(2)
