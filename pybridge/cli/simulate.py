"""`pybridge solve` and `pybridge ensemble`."""

import contextlib
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

import pybridge as pb
from pybridge.cli import options, values
from pybridge.cli.loading import load_model
from pybridge.cli.messages import note
from pybridge.cli.output import check_outputs, emit_plot, emit_table

if TYPE_CHECKING:
    import pandas as pd

_SECONDS_TO_CONNECT = 10


class SolveTable(StrEnum):
    tidy = "tidy"
    wide = "wide"
    events = "events"


class EnsembleTable(StrEnum):
    tidy = "tidy"
    wide = "wide"
    final = "final"
    summary = "summary"
    runs = "runs"
    events = "events"


def solve(
    model: options.ModelName,
    t: options.Times,
    settings: options.Settings = None,
    points: options.Points = None,
    table: Annotated[SolveTable, Option(help="Which table to write.")] = SolveTable.tidy,
    out: options.Out = None,
    plot: options.Plot = None,
    network: options.NetworkName = None,
    directed: options.Directed = False,
    engine: options.Engine = None,
    method: options.Method = None,
    rtol: options.Rtol = None,
    atol: options.Atol = None,
    digits: options.Digits = None,
    max_step: options.MaxStep = None,
    max_steps: options.MaxSteps = None,
) -> None:
    """Run a model once.

    \b
    Examples:
      pybridge solve switching --t 200 --set n=5 --out run.csv --plot run.png
      pybridge solve my_model.toml --t 50 --points 11 --table wide
      pybridge solve fast_prey:2 --t 500 --network ring:30 --set mu_h=0.1 --out ring.parquet
    """
    check_outputs(out, plot, inputs=[network])
    loaded, times = load_model(model, settings, network, directed), values.times(t)
    _check_worksheet(out, table, loaded, times, points, runs=1)
    solution = pb.solve(loaded, times, **values.given(
        points=points, engine=engine, method=method, rtol=rtol, atol=atol, digits=digits,
        max_step=max_step, max_steps=max_steps,
    ))  # fmt: skip
    if solution.status == "stopped":
        note(f"An event stopped the run at t = {solution.t[-1]:.10g}.")
    emit_table(_table(solution, table), out)
    emit_plot(solution.plot, plot)


def ensemble(
    model: options.ModelName,
    t: options.Times,
    runs: options.RunsFile = None,
    labels: options.Labels = None,
    sample: options.Sample = None,
    vary: options.Vary = None,
    seed: options.Seed = None,
    settings: options.Settings = None,
    points: options.Points = None,
    table: Annotated[
        EnsembleTable | None, Option(help="Which table to write. Default: tidy.")
    ] = None,
    where: Annotated[
        str | None,
        Option(
            "--out",
            metavar="PATH",
            help="A .csv, .tsv, .parquet or .xlsx file; or a folder (no suffix, or a final /) to "
            "stream the runs to, which the same command resumes. Default: standard output.",
        ),
    ] = None,
    plot: options.Plot = None,
    network: options.NetworkName = None,
    directed: options.Directed = False,
    engine: options.Engine = None,
    method: options.Method = None,
    rtol: options.Rtol = None,
    atol: options.Atol = None,
    digits: options.Digits = None,
    max_step: options.MaxStep = None,
    max_steps: options.MaxSteps = None,
    workers: options.Workers = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler's cluster.")
    ] = None,
) -> None:
    """Run a model many times, from a table, a sample or a grid.

    \b
    Examples:
      pybridge ensemble switching --t 200 --sample 1000 --vary x1=1:10 --out runs.parquet
      pybridge ensemble logistic --t 20 --runs sites.xlsx --label site --table final
      pybridge ensemble logistic --t 20 --vary r=0.1:2:20 --table summary --plot bands.png
      pybridge ensemble switching --t 200 --points 21 --sample 1000000 --vary x1=1:10 --out big/
    """
    from pybridge.simulate.run_table import as_columns

    (file, folder), labels = _file_or_folder(where), labels or []
    check_outputs(file, plot, inputs=[runs, network])
    loaded, times = load_model(model, None, network, directed), values.times(t)
    changes = values.settings(loaded, settings)
    source = values.run_table(loaded, runs, vary, sample, seed)
    columns = as_columns(source, [*loaded.states, *loaded.params], labels)
    _check_worksheet(
        file, table or "tidy", loaded, times, points, len(next(iter(columns.values())))
    )
    with _cluster(scheduler) as executor:
        result = pb.ensemble(loaded, times, columns, **values.given(
            **changes, labels=labels, points=points, engine=engine, method=method, rtol=rtol,
            atol=atol, digits=digits, max_step=max_step, max_steps=max_steps, workers=workers,
            executor=executor, out=folder,
        ))  # fmt: skip
    counts = result.runs["status"].value_counts(sort=False)
    tally = ", ".join(f"{count:,} {status}" for status, count in counts.items() if count)
    note(f"{len(result):,} runs of {loaded.name} on {result.info['engine']}: {tally}")
    if folder:
        note(f"The runs are in {folder}")
    if table or not folder:
        varied = [name for name in columns if name in loaded.params and table == "final"]
        emit_table(_with_inputs(_table(result, table or "tidy"), result, labels + varied), file)
    if not counts.get("ok") and not counts.get("stopped"):
        raise pb.SolveError("Every run diverged or failed.")
    emit_plot(result.plot, plot)


def _file_or_folder(text: str | None) -> tuple[Path | None, Path | None]:
    if text is None:
        return None, None
    path = Path(text)  # which drops a final slash
    is_folder = text.endswith(("/", "\\")) or not path.suffix or path.is_dir()
    return (None, path) if is_folder else (path, None)


def _table(result: Any, name: str) -> "pd.DataFrame":
    found = getattr(result, name)
    return found() if callable(found) else found


def _with_inputs(table: "pd.DataFrame", result: Any, names: Sequence[str]) -> "pd.DataFrame":
    """Put columns of the run table beside `run`."""
    if "run" in table:
        for name in reversed(names):
            if name not in table:
                column = result.runs[name]
                column = column if name in result.model.params else column.astype("category")
                table.insert(1, name, column.array.take(table["run"].to_numpy()))
    return table


def _check_worksheet(
    out: Path | None, table: str, model: "pb.Model", times: Any, points: int | None, runs: int
) -> None:
    if out is None or out.suffix.lower() != ".xlsx":
        return
    from pybridge.files.formats import check_fits_worksheet
    from pybridge.simulate.times import output_times

    outputs, patches = len(output_times(model, times, points, None)), len(model.patches or [0])
    wide, states = runs * outputs * patches, len(model.states)
    rows = {
        "tidy": wide * states, "wide": wide, "final": runs * patches, "runs": runs,
        "summary": outputs * patches * states,
    }  # fmt: skip
    check_fits_worksheet(rows.get(table, 0))


@contextlib.contextmanager
def _cluster(address: str | None) -> Iterator[Executor | None]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise ValueError('--scheduler needs Dask: pip install "dask[distributed]".') from None
    try:
        client = Client(address, timeout=_SECONDS_TO_CONNECT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise ValueError(
            f"Cannot reach a Dask scheduler at {address!r}: {error}. Give the address that "
            "`dask scheduler` printed."
        ) from error
    with client:
        if not client.nthreads():
            note("Waiting for the cluster's first worker.")
        yield client.get_executor(pure=False)
