"""The neighbours of each mission under uncertainty: each error halved and doubled, each bound loosened, other meshes.

A variant passes if `rtdsl run` exits with 0. The easier ones, which are quieter or looser, must pass 19 times in 20,
and none may cost more than its parent beyond the sampling error of the two. The exit status says whether that holds.
That error includes the parent's scatter over the seeds of its run, which is measured if a variant seems dearer.
The harder ones may well be infeasible.

python -m benchmarks.neighbours [--folder FOLDER] [--sample N] [--jobs N] [--results FILE] [NAME ...]
"""

import random
import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path

import click

from benchmarks.trials import Outcome, Trial, Trials, echo_row, folder_option, missions, trial_options
from benchmarks.variants import Variant, variants

LEAST_SHARE = 0.95


def chosen(path: Path, sample: int | None, seed: int, easier_only: bool) -> list[Variant]:
    """A larger sample with the same seed holds the smaller one, so that it can resume from it."""
    found = list(variants(path))
    if sample is not None:
        random.Random(f"{seed} {path.stem}").shuffle(found)
    return [variant for variant in found if variant.is_easier or not easier_only][:sample]


def shortfall(variant: Variant, outcome: Outcome, parent: Outcome) -> str:
    if not outcome.passed:
        return outcome.ending
    if variant.is_easier and outcome.is_worse(parent):
        return f"{outcome.sampled:.5g} ± {outcome.error:.2g} against {parent.sampled:.5g} ± {parent.error:.2g}"
    return ""


def cells(tally: Counter[str]) -> tuple[object, ...]:
    easier, others = (f"{tally[f'{kind} pass']} of {tally[kind]}" for kind in ("easier", "others"))
    return easier, tally["dearer"], others, tally["others infeasible"]


@click.command(help=__doc__)
@trial_options
@folder_option
@click.option("--sample", type=click.IntRange(0), help="Variants of each mission, drawn at random; by default, all.")
@click.option("--seed", type=int, default=0, help="Of that draw.")
@click.option("--easier-only", is_flag=True, help="Leave out the doubled errors and the other meshes.")
@click.option("--flights", type=click.IntRange(100), default=5000, help="For each sampled objective.")
def main(
    names: tuple[str, ...], folder: Path, sample: int | None, seed: int, easier_only: bool, flights: int, **how
) -> None:
    families = [(Trial.of(path, flights), chosen(path, sample, seed, easier_only)) for path in missions(folder, names)]
    trials = []
    for mission, family in families:
        trials.append(mission)
        trials += [replace(mission, label=v.label, text=v.text, flights=flights * v.is_easier) for v in family]
    runner = Trials(**how)
    outcomes, total, notes = runner.outcomes(trials), Counter[str](), []

    heading = "Easier variants that pass", "Dearer than the parent", "Others that pass", "Others infeasible"
    echo_row("Mission", "As written", *heading, "Longest run, in the parent's", is_heading=True)
    for mission, family in families:
        parent, tally, longest = next(outcomes), Counter[str](), 0.0
        found = [(variant, next(outcomes)) for variant in family]
        if any(variant.is_easier and outcome.is_worse(parent) for variant, outcome in found):
            parent = runner.over_seeds(mission, parent)
        for variant, outcome in found:
            kind = "easier" if variant.is_easier else "others"
            tally.update([kind, f"{kind} {outcome.ending}"])
            tally["dearer"] += variant.is_easier and outcome.is_worse(parent)
            longest = max(longest, outcome.cpu_seconds / parent.cpu_seconds)
            if what := shortfall(variant, outcome, parent):
                notes.append((mission.path.stem, variant.label, "yes" if variant.is_easier else "no", what))
        echo_row(mission.path.stem, parent.ending, *cells(tally), f"{longest:.1f}")
        total += tally
    echo_row("All", "", *cells(total), "")

    if notes:
        click.echo()
        echo_row("Mission", "Variant", "Easier", "Outcome", is_heading=True)
    for note in notes:
        echo_row(*note)
    share = total["easier pass"] / total["easier"] if total["easier"] else 1.0
    click.echo(f"\n{share:.1%} of {total['easier']} easier variants pass; {total['dearer']} cost more than the parent.")
    sys.exit(int(share < LEAST_SHARE or total["dearer"] > 0))


if __name__ == "__main__":
    main()
