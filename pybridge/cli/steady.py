"""`pybridge equilibria`, `stability`, `regions` and `continuation`."""

from typing import Annotated

from typer import Option, Typer

import pybridge as pb
from pybridge._errors import unknown_name
from pybridge.cli import options, values
from pybridge.cli.loading import load_model
from pybridge.cli.messages import note
from pybridge.cli.output import check_outputs, emit_plot, emit_table

app = Typer()
Starts = Annotated[
    int | None, Option(metavar="N", help="Starting points on each face; raise it to search harder.")
]


@app.command()
def equilibria(
    model: options.ModelName,
    bounds: Annotated[
        list[str] | None, Option(metavar="STATE=LOW:HIGH", help="Search and list this range only.")
    ] = None,
    starts: Starts = None,
    settings: options.Settings = None,
    out: options.Out = None,
    plot: options.Plot = None,
    network: options.NetworkName = None,
    directed: options.Directed = False,
) -> None:
    """List the non-negative equilibria and their stability.

    \b
    Example:
      pybridge equilibria logistic_lotka_volterra --set epsilon=0.2 --plot plane.png
    """
    check_outputs(out, plot, inputs=[network])
    loaded = _loaded(model, settings, network, directed)
    if plot and len(loaded.states) != 2:
        raise ValueError(
            f"--plot draws a phase plane, which needs two states, and {loaded.name} has "
            f"{len(loaded.states)}. Use `pybridge continuation --plot` instead."
        )
    if plot and network:
        raise ValueError("--plot draws the phase plane of one patch. Leave --network out.")
    ranges = values.assignments(loaded, bounds, "--bounds")
    box = {name: values.interval(text, f"--bounds {name}") for name, text in ranges.items()}
    table = pb.equilibria(loaded, box or None, **values.given(starts=starts))
    as_text = [" ".join(map(str, row.tolist())) for row in table["eigenvalues"]]
    emit_table(table.assign(eigenvalues=as_text), out)
    emit_plot(lambda: pb.plot.phase_plane(loaded), plot)


@app.command()
def stability(
    model: options.ModelName,
    at: Annotated[
        list[str],
        Option(metavar="STATE=VALUE", help="The equilibrium, to 1%.", show_default=False),
    ],
    settings: options.Settings = None,
    out: options.Out = None,
    network: options.NetworkName = None,
    directed: options.Directed = False,
) -> None:
    """Check the conditions for stability at an equilibrium.

    They are those of Routh-Hurwitz or Jury, and each absent species' invasion rate.

    \b
    Example:
      pybridge stability logistic_lotka_volterra --at x=3 --at y=1.4
    """
    check_outputs(out, None, inputs=[network])
    loaded = _loaded(model, settings, network, directed)
    texts = values.assignments(loaded, at, "--at")
    point = {name: values.number(text, f"--at {name}") for name, text in texts.items()}
    emit_table(pb.stability(loaded, point), out)


@app.command()
def regions(
    model: options.ModelName,
    runs: options.RunsFile = None,
    sample: options.Sample = None,
    vary: options.Vary = None,
    seed: options.Seed = None,
    starts: Starts = None,
    settings: options.Settings = None,
    out: options.Out = None,
    plot: options.Plot = None,
    network: options.NetworkName = None,
    directed: options.Directed = False,
) -> None:
    """Map which equilibria are stable over parameters.

    \b
    Example:
      pybridge regions neubert_kot --vary d=0.01:1.3:100 --vary r=0.1:8:100 --plot map.png
    """
    check_outputs(out, plot, inputs=[runs, network])
    loaded = _loaded(model, settings, network, directed)
    if plot and len(vary or ()) > 2:
        raise ValueError("--plot maps one or two parameters. Fix the others with --set.")
    points = values.run_table(loaded, runs, vary, sample, seed)
    table = pb.regions(loaded, points, **values.given(starts=starts))
    emit_table(table, out)
    emit_plot(lambda: pb.plot.regions(table), plot)


@app.command()
def continuation(
    model: options.ModelName,
    vary: Annotated[
        list[str],
        Option(metavar="NAME=LOW:HIGH", help="The parameter's range.", show_default=False),
    ],
    step: Annotated[
        float | None,
        Option(metavar="X", help="The longest step, as a share of the range. Default: 0.01."),
    ] = None,
    variables: Annotated[
        list[str] | None, Option("--variable", metavar="STATE", help="A state to draw.")
    ] = None,
    starts: Starts = None,
    settings: options.Settings = None,
    out: options.Out = None,
    plot: options.Plot = None,
    network: options.NetworkName = None,
    directed: options.Directed = False,
) -> None:
    """Follow equilibria along a parameter, with bifurcations.

    \b
    Example:
      pybridge continuation neubert_kot --vary d=0.02:1.5 --out branches.csv --plot branches.png
    """
    check_outputs(out, plot, inputs=[network])
    loaded = _loaded(model, settings, network, directed)
    name, text = values.one_varied(loaded, vary, settings)
    for variable in set(variables or ()) - set(loaded.states):
        raise ValueError(unknown_name("state", variable, loaded.states))
    span = values.interval(text, f"--vary {name}")
    table = pb.continuation(loaded, name, span, **values.given(step=step, starts=starts))
    emit_table(table, out)
    points = table.dropna(subset="bifurcation")
    found = zip(points[name].map("{:.8g}".format), points["bifurcation"], strict=True)
    for value, kind in dict.fromkeys(found):
        note(f"{kind} at {name} = {value}")
    emit_plot(lambda: pb.plot.branches(table, variables or None), plot)


def _loaded(model: str, texts: list[str] | None, network: str | None, directed: bool) -> "pb.Model":
    loaded = load_model(model, None, network, directed)
    changes = values.settings(loaded, texts)
    return loaded.replace(initial=changes["initial"], params=changes["params"])
