"""The `packhal` command."""

import os
import re
import sys
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

from packhal import __version__
from packhal.hal import ConfigError, PackhalError, UnavailableError
from packhal.hal.extras import pip_install
from packhal.tools.commands.bench import noise, sweep
from packhal.tools.commands.calibrate import calibrate
from packhal.tools.commands.capture import capture
from packhal.tools.commands.clear import clear
from packhal.tools.commands.doctor import doctor
from packhal.tools.commands.events import events
from packhal.tools.commands.export import export
from packhal.tools.commands.gauge import fit, replay
from packhal.tools.commands.init import init
from packhal.tools.commands.insulation import solve
from packhal.tools.commands.operate import off, on, reload, set_charge
from packhal.tools.commands.plot import plot
from packhal.tools.commands.read import read
from packhal.tools.commands.run import run
from packhal.tools.commands.safe import safe, ship
from packhal.tools.commands.watch import watch
from packhal.tools.signals import interrupt_on_console_close
from packhal.tools.terminal import prepare_streams, printable

_Command = Callable[..., None]

_COMMANDS: Sequence[_Command] = (
    *(init, doctor, read, run),
    *(watch, events, export, plot),
    *(clear, off, on, reload, safe, ship),
    *(capture, calibrate),
)
# Typer passes its validator's words on, and they differ between its releases.
_PLAIN_WORDS = {
    r"Input should be a valid integer.*|.* is not a valid integer.*": "give a whole number",
    r"Input should be a (valid|finite) number.*|.* is not a valid float.*": (
        "give a number, with a decimal point and no unit"
    ),
    r"Input should be greater than or equal to (.*)": r"give \1 or more",
    r"Input should be less than or equal to (.*)": r"give \1 or less",
    r".* is not in the range x>=(.*)\.": r"give \1 or more",
    r".* is not in the range (.*)<=x<=(.*)\.": r"give a number from \1 to \2",
    r"Input should be (.*)": r"give \1",
    r"Value error, (.*)": r"\1",
}


class _Commands(TyperGroup):
    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except typer.BadParameter as error:
            for raw, plain in _PLAIN_WORDS.items():
                if found := re.fullmatch(raw, error.message):
                    error.message = found.expand(plain)
                    break
            raise


def _show_version(asked: bool) -> None:
    if asked:
        print(f"packhal {__version__}")
        raise typer.Exit


def build_app() -> typer.Typer:
    # Plain help: formatting it with rich would double the start-up time.
    app = typer.Typer(
        cls=_Commands,
        add_completion=False,
        context_settings={"help_option_names": ["-h", "--help"]},
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )

    @app.callback()
    def packhal(
        version: Annotated[
            bool,
            typer.Option("--version", callback=_show_version, help="Show the version and exit."),
        ] = False,
    ) -> None:
        """Drivers and a battery manager for four TI reference boards.

        RIG is a TOML rig file, or a simulated rig: demo or demo-hv.
        """

    for command in _COMMANDS:
        app.command()(command)
    _add_group(app, "bench", "TI's noise and accuracy tests.", noise=noise, sweep=sweep)
    about = "Fit a cell model, run the gauge over a log, or set the charge."
    _add_group(app, "gauge", about, fit=fit, replay=replay, set=set_charge)
    _add_group(app, "insulation", "Insulation resistance from recorded data.", solve=solve)
    return app


def _add_group(app: typer.Typer, name: str, about: str, **commands: _Command) -> None:
    group = typer.Typer(help=about, no_args_is_help=True, rich_markup_mode=None)
    for word, command in commands.items():
        group.command(word)(command)
    app.add_typer(group, name=name)


@cache
def _parser() -> Callable[..., object]:
    """Typer would work it out from the signatures again at each call of `main`."""
    return typer.main.get_command(build_app())


def main(args: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0 for success, 1 for a failure, 2 for a bad call or file, and 130
    if Ctrl-C cut it short."""
    prepare_streams()
    try:
        status = _call(args)
        # Left to Python's exit, a failure to write would be beyond our reach.
        sys.stdout.flush()
    except KeyboardInterrupt:
        return 130
    except PackhalError as error:
        _complain(str(error))
        return 2 if isinstance(error, ConfigError) else 1
    except OSError as error:
        if not isinstance(error, BrokenPipeError):
            _complain(_describe(error))
        return 1
    finally:
        _flush_or_drop()
    return status


def _call(args: Sequence[str] | None) -> int:
    try:
        with interrupt_on_console_close():
            _parser()(args=args, prog_name="packhal")
    except SystemExit as ending:
        return int(ending.code or 0)
    except ImportError:
        _need_numpy()
        raise
    return 0


def _need_numpy() -> None:
    """It installs without the system library that it needs, and then explains at great length."""
    try:
        import numpy  # noqa: F401
    except ImportError as error:
        cause = str(error.__cause__ or error.__context__ or error).strip().rpartition("\n")[2]
        mend = pip_install("numpy") + " --force-reinstall"
        if "libopenblas" in cause:
            mend = "sudo apt install libopenblas0"
        raise UnavailableError(f"numpy does not work ({cause}); run: {mend}") from error


def _complain(message: str) -> None:
    _flush_or_drop()
    lines = "\n".join(printable(line) for line in message.split("\n"))
    print(f"packhal: {lines}", file=sys.stderr)


def _describe(error: OSError) -> str:
    """For what no command can foresee, such as a full disk behind stdout."""
    try:
        Path.cwd()
    except FileNotFoundError:
        return "the current folder no longer exists"
    return ": ".join(str(part) for part in (error.filename, error.strerror or error) if part)


def _flush_or_drop() -> None:
    """Python flushes stdout once more as it exits, and would complain again."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
