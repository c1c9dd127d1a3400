"""The `torchtv` command. Each command imports torch only when it runs, so `--help` is quick."""

import typer

from torchtv.cli.demo import demo
from torchtv.cli.measure import measure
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
for command in (demo, measure, reconstruct, train):
    app.command()(reported(command))


def main() -> None:
    app(prog_name="torchtv")
