"""Every noise-free model on five meshes, with default options: how many converge, and whether any is called infeasible.

python -m benchmarks.meshes [--jobs N] [--segments N ...] [NAME ...]
"""

import re
import time
from collections import Counter
from pathlib import Path

import click

from rtdsl.compile import compile_model
from rtdsl.language import load
from rtdsl.language.mesh import remeshed
from rtdsl.options import Options
from rtdsl.solve import solve
from rtdsl.workers import Workers

HERE = Path(__file__).parent
MESHES = (15, 25, 50, 90, 150)
MOST_STARTS = 12  # of those that a model's header asks for
SECONDS = 180
# Its linear constraints alone cannot be met on these: on 90 segments they need |x| <= 4.17, and 4 is allowed.
TOO_COARSE = {("alp_rider", count) for count in (15, 25, 50, 90)}


def models() -> dict[str, Path]:
    bundled = [path for path in sorted((HERE.parent / "models").glob("*.rtm")) if not load(path).is_uncertain]
    return {path.stem: path for path in [*bundled, *sorted((HERE / "problems").glob("*.rtm"))]}


def run(case: tuple[Path, int]) -> tuple[str, float, float]:
    """The status, the objective and the CPU seconds. Each phase keeps its share of the segments."""
    (path, segments), began = case, time.process_time()
    model = load(path)
    counts = [
        max(round(segments * len(phase.segments) / (model.timeline.nodes - 1)), 1) for phase in model.timeline.phases
    ]
    asked = re.search(r"^# run with: --starts (\d+)", path.read_text(encoding="utf-8"), re.MULTILINE)
    options = Options(time_limit=SECONDS, starts=min(int(asked[1]), MOST_STARTS) if asked else 0)
    design = solve(compile_model(remeshed(model, counts)), options)
    unit = model.objective.unit.factor if model.objective else 1.0
    return design.status, design.objective / unit, time.process_time() - began


@click.command(help=__doc__)
@click.argument("names", nargs=-1)
@click.option("--jobs", type=int)
@click.option("--segments", type=int, multiple=True, default=MESHES)
def main(names: tuple[str, ...], jobs: int | None, segments: tuple[int, ...]) -> None:
    paths, tally = models(), Counter()
    click.echo(f"| Model | {' | '.join(map(str, segments))} | CPU seconds |\n{'|---' * (len(segments) + 2)}|")
    with Workers(jobs) as workers:
        for name in names or paths:
            cases = [(paths[name], count) for count in segments]
            found = dict(workers.as_completed(run, cases, lost=lambda _: ("crashed", 0.0, 0.0)))
            results = [found[i] for i in range(len(cases))]
            is_feasible = "# expect: code == 3" not in paths[name].read_text(encoding="utf-8")
            for count, (status, _, _) in zip(segments, results, strict=True):
                tally[
                    f"{'feasible' if is_feasible and (name, count) not in TOO_COARSE else 'infeasible'} and {status}"
                ] += 1
            cells = [f"{value:.6g}" if status == "converged" else status for status, value, _ in results]
            click.echo(f"| {name} | {' | '.join(cells)} | {', '.join(f'{result[2]:.0f}' for result in results)} |")
    click.echo("\n" + "; ".join(f"{count} {what}" for what, count in sorted(tally.items())))


if __name__ == "__main__":
    main()
