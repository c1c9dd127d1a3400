"""Errors and warnings as single lines."""

import functools
import io
import logging
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import typer

from torchtv.common.files import (
    EXPECTED_ERRORS,
    check_not_an_input,
    check_writable,
    guarding_inputs,
    mark_as_input,
)


def report(level: str, message: object) -> None:
    typer.echo(f"{level}: {' '.join(str(message).split()) or type(message).__name__}", err=True)


def reported(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # its errors are raised as well
        for stream in (sys.stdout, sys.stderr):  # a file's name need not be valid text
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
        with warnings.catch_warnings(), guarding_inputs():
            warnings.showwarning = lambda message, *_, **__: report("warning", message)
            try:
                _refuse_early(arguments)
                command(**arguments)
            except typer.Exit:
                raise
            except EXPECTED_ERRORS as error:
                report("error", error)
                raise typer.Exit(1) from None

    return run


def _refuse_early(arguments: dict[str, Any]) -> None:
    """Any other argument that names a file is an input. Writing checks again, after the work."""
    for name, value in arguments.items():
        if name != "output" and isinstance(value, str | Path):
            mark_as_input(value)
    if arguments.get("output"):
        check_not_an_input(arguments["output"])
        check_writable(Path(arguments["output"]))
