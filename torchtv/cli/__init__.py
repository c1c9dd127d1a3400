"""The `torchtv` command. Each command imports torch only when it runs, so `--help` is quick."""

from typing import Annotated

import typer

from torchtv import __version__
from torchtv.cli.check import check
from torchtv.cli.ct import ct
from torchtv.cli.demo import demo
from torchtv.cli.evaluate import evaluate
from torchtv.cli.measure import measure
from torchtv.cli.mri import mri
from torchtv.cli.photographs import deblur, denoise, inpaint
from torchtv.cli.reconstruct import reconstruct
from torchtv.cli.reporting import reported
from torchtv.cli.train import train

app = typer.Typer(
    help="Total-variation image reconstruction from compressive measurements.",
    add_completion=False,
    no_args_is_help=True,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
_COMMANDS = demo, measure, reconstruct, denoise, deblur, inpaint, mri, ct, train, evaluate, check
for command in _COMMANDS:
    app.command()(reported(command))


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"torchtv {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    pass


def main() -> None:
    app(prog_name="torchtv")
