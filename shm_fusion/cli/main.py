"""The `shm-fusion` command."""

import atexit
import gc
import io
import pkgutil
import signal
import sys
from importlib import import_module
from typing import Annotated

import typer

from shm_fusion import __version__
from shm_fusion.cli import commands
from shm_fusion.core.errors import InputError
from shm_fusion.core.notices import print_notices

_GROUPS = {"calibrate": "Calibrate a camera, or its mounting on the IMU."}


def main() -> None:
    """Run a command. Bad input gives one message and exit status 2."""
    if isinstance(sys.stdout, io.TextIOWrapper):  # an ASCII locale cannot print ± or σ
        sys.stdout.reconfigure(errors="backslashreplace")
    # The libraries make very many lasting objects as they load. Walking those, also at exit, would
    # take a sixth of a short job's time.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    print_notices()
    # An exception, so that half-written results and unpacked bags are removed.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        application()(prog_name="shm-fusion")
    except (InputError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)


def application() -> typer.Typer:
    """Every module of `commands`, under its file name."""
    app = _typer("Displacement and modes of structures, with their uncertainty.")
    app.callback()(_common_options)
    groups = {name: _typer(text) for name, text in _GROUPS.items()}
    for module in pkgutil.iter_modules(commands.__path__):
        command = import_module(f"{commands.__name__}.{module.name}").command
        group, _, name = module.name.rpartition("_")
        headline = (command.__doc__ or "").partition("\n")[0]  # else the list cuts it short
        groups.get(group, app).command(name, short_help=headline)(command)
    for name, group_app in groups.items():
        app.add_typer(group_app, name=name)
    return app


def _typer(text: str) -> typer.Typer:
    # Plain help: Rich would double the time that `--help` takes.
    return typer.Typer(
        help=text,
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    )


def _print_version(asked: bool) -> None:
    if asked:
        print(f"shm-fusion {__version__}")
        raise typer.Exit


def _common_options(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Typer takes the options that come before a command from this signature."""
