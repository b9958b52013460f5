"""Tight margins beside the paper's bounds, and the printed objective beside the sampled one.

Both designs fly with the same seeds, and each ± is a 95% interval. The statistical part is the objective less the
noise-free optimum. The exit status says whether tight margins always pass, are no worse beyond sampling error, and
print a statistical part that is within 15% of the sampled one, or within its sampling error, or is warned of.
Where the bound is exact, as for one linear risk, the reserve of tight margins can only cost. So a tight design that is
worse is solved again without its reserve, and that one is judged.

python -m benchmarks.margins [--folder FOLDER] [--jobs N] [--results FILE] [NAME ...]
"""

import re
import sys
from dataclasses import replace
from pathlib import Path

import click

from benchmarks.trials import SETTLED, Outcome, Trial, Trials, echo_row, folder_option, missions, trial_options

MOST_GAP = 0.15
EXPLAINS = re.compile(r"the objective \(line \d+\) is predicted|the linear covariance stops describing")
WAYS = {"tight": ("--margins", "tight"), "bound": ("--margins", "bound"), "noise-free": ("--deterministic",)}


def sampled(outcome: Outcome) -> str:
    figure = "" if outcome.sampled is None else f"{outcome.sampled:.5g} ± {outcome.error:.2g}"
    return figure if outcome.passed and figure else f"{figure} ({outcome.ending})".strip()


def comparison(tight: Outcome, bound: Outcome) -> str:
    if not tight.passed or tight.sampled is None:
        return "FAILS"
    if not bound.passed:
        return "alone passes"
    return "WORSE" if tight.is_worse(bound) else "better" if bound.is_worse(tight) else "the same"


def statistical_part(tight: Outcome, calm: Outcome) -> tuple[str, str, str, str]:
    """As printed and as sampled, the gap between them, and what excuses it."""
    if tight.printed is None or tight.sampled is None or calm.printed is None:
        return "", "", "", "UNKNOWN"
    printed, flown = tight.printed - calm.printed, tight.sampled - calm.printed
    miss, settled = abs(printed - flown), SETTLED * abs(tight.sampled)
    if miss <= max(MOST_GAP * abs(flown), settled):
        excuse = ""
    elif any(EXPLAINS.search(warning) for warning in tight.warnings):
        excuse = "a warning"
    else:
        excuse = "sampling error" if miss <= tight.error else "NOTHING"
    return f"{printed:.4g}", f"{flown:.4g}", f"{printed / flown - 1:+.1%}" if abs(flown) > settled else "", excuse


@click.command(help=__doc__)
@trial_options
@folder_option
@click.option("--flights", type=click.IntRange(100), default=20_000, help="For each sampled objective.")
def main(names: tuple[str, ...], folder: Path, flights: int, **how) -> None:
    written, is_short = [Trial.of(path, flights) for path in missions(folder, names)], False
    trials = Trials(**how)
    outcomes = trials.outcomes(
        replace(trial, label=way, words=trial.words + words, flights=flights * (way != "noise-free"))
        for trial in written
        for way, words in WAYS.items()
    )
    parts = "Statistical part, printed", "Sampled", "Gap", "A gap over 15% is explained by"
    echo_row("Mission", "Unit", "Sampled, tight", "Sampled, bound", "Tight is", *parts, is_heading=True)
    for trial in written:
        tight, bound, calm = (next(outcomes) for _ in WAYS)
        tight = trials.over_seeds(trial, tight) if tight.is_worse(bound) else tight
        verdict, (*figures, excuse) = comparison(tight, bound), statistical_part(tight, calm)
        if verdict == "WORSE":
            (bare,) = trials.outcomes([replace(trial, label="no reserve", words=(*trial.words, "--no-tighten"))])
            if comparison(bare, bound) in ("the same", "better"):
                verdict = f"dearer by its reserve; without, {sampled(bare)}"
        echo_row(trial.path.stem, tight.unit, sampled(tight), sampled(bound), verdict, *figures, excuse)
        is_short |= verdict.isupper() or excuse.isupper()
    sys.exit(int(is_short))


if __name__ == "__main__":
    main()
