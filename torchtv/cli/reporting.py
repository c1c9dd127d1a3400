"""Errors and warnings as single lines."""

import functools
import io
import logging
import sys
import warnings
from collections.abc import Callable
from typing import Any

import typer

from torchtv.files.access import EXPECTED_ERRORS


def report(level: str, message: object) -> None:
    typer.echo(f"{level}: {' '.join(str(message).split()) or type(message).__name__}", err=True)


def reported(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        logging.getLogger("tifffile").setLevel(logging.CRITICAL)  # its errors are raised as well
        for stream in (sys.stdout, sys.stderr):  # a file's name need not be valid text
            if isinstance(stream, io.TextIOWrapper):
                stream.reconfigure(errors="backslashreplace")
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: report("warning", message)
            try:
                command(**arguments)
            except typer.Exit:
                raise
            except EXPECTED_ERRORS as error:
                report("error", error)
                raise typer.Exit(1) from None

    return run
