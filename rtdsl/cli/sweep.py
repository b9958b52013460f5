"""The command ``rtdsl sweep``, which runs a trade study."""

from pathlib import Path
from typing import Any

import click

from rtdsl.cli import console, options
from rtdsl.errors import InputError


@click.command()
@options.model
@click.option(
    "--vary",
    multiple=True,
    required=True,
    callback=options.assignments,
    metavar="NAME=A,B,C",
    help='Values of a param: a list, "FIRST to LAST in COUNT" or "FIRST to LAST by STEP". Repeat it for a grid.',
)
@options.output("The .csv table. If it has some of the rows already, only the rest are solved.")
@click.option("--restart", is_flag=True, help="Replace the table, whatever it holds.")
@click.option("--plot", type=options.PATH, metavar="FILE", help="Draw lines or contours, as .png, .svg or .pdf.")
@click.option("--plot-of", metavar="NAME", help="The report to draw (default: the objective).")
@click.option("--solutions", type=options.PATH, metavar="FOLDER", help="Save each point's solution there.")
@options.solving
def sweep(
    path: Path,
    params: dict[str, str],
    vary: dict[str, str],
    out: Path,
    plot: Path | None,
    plot_of: str | None,
    **given: Any,
) -> int:
    """Solve a model over a grid of parameter values.

    A point that fails is a row like any other. After Ctrl-C, the same command goes on where it stopped.
    """
    settings = options.solve_options(given)
    if both := params.keys() & vary.keys():
        raise click.UsageError(f"{both.pop()} is given to both --set and --vary.")
    if plot_of and not plot:
        raise click.UsageError("--plot-of needs --plot FILE.")
    _require_ranges(vary)
    options.require_outputs(path, out, plot)
    if plot:
        from rtdsl.sweep.plot import require_format

        require_format(plot)
    result = options.load_model(path, params).sweep(vary, out=out, **settings)
    console.show(result.summary(color=console.has_color()))
    if not result.is_complete:
        console.tell(f"interrupted; run the same command{', without --restart,' * given['restart']} to go on")
        return console.Status.INTERRUPTED
    console.tell(f"error: {result.warnings[0]}" if result.warnings else f"wrote {out}")
    if plot:
        result.plot(plot_of, path=plot)
        console.tell(f"wrote {plot}")
    return console.Status.BAD_INPUT if result.warnings else console.Status.DONE


def _require_ranges(vary: dict[str, str]) -> None:
    """A range that cannot be read is a bad call, not a bad model."""
    from rtdsl.sweep.axes import Axis

    try:
        for name, values in vary.items():
            Axis.of(name, values)
    except InputError as error:
        raise click.BadParameter(str(error), param_hint="'--vary'") from None
