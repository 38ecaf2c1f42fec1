"""`pybridge reproduce`: the papers' figures and claims."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pybridge.cli import options
from pybridge.cli.messages import note
from pybridge.papers import NAMES


def reproduce(
    out: Annotated[Path, Option(metavar="DIR", help="The folder to write to.", show_default=False)],
    paper: Annotated[
        str | None, Argument(metavar="[PAPER]", help=f"One of {', '.join(NAMES)}. Default: all.")
    ] = None,
    engine: options.Engine = None,
) -> None:
    """Redraw five papers' figures, and test their claims.

    Writes each figure as PNG, PDF and CSV, with claims.csv and index.html. Other papers already in
    the folder are kept.

    \b
    Example:
      pybridge reproduce selau --out papers
    """
    from pybridge.papers import runner

    papers = [runner.load(name) for name in (NAMES if paper is None else [paper])]
    runner.reproduce(papers, out.expanduser(), engine, note)
    note(f"Open {out / 'index.html'}")
