"""`pybridge julia`: install the Julia engine, and check it against known answers."""

import typer

app = typer.Typer(
    help="Install and check the Julia engine.\n\n\b\nExample:\n  pybridge julia install",
    no_args_is_help=True,
    rich_markup_mode=None,
)


@app.command()
def install() -> None:
    """Download Julia and its packages, then run the check. Needs internet access."""
    from pybridge.engines.julia import install as installer

    installer.install()
    check()


@app.command()
def check() -> None:
    """Solve problems with known answers. Once they all pass, the engine "auto" takes Julia."""
    from pybridge.simulate import julia_check

    if not julia_check.check(typer.echo):
        raise typer.Exit(1)
