"""Guesses, starts and refinement."""

import json

import numpy as np
import pytest

import rtdsl
from rtdsl import resources
from rtdsl.cli import execute
from rtdsl.compile import compile_model
from rtdsl.language import parse
from rtdsl.language.mesh import remeshed
from rtdsl.solve import Start, solve
from rtdsl.solve.context import SolveContext
from rtdsl.solve.nominal.starts import Starts
from rtdsl.solve.stopping import Stopping
from rtdsl.transcription.step_selection import accurate_steps

SUN = """frame ecliptic around sun
body earth = ephemeris("EARTH"); body mars = ephemeris("MARS BARYCENTER"); body venus = ephemeris("VENUS")
state r[3] : km; state v[3] : km/s
dynamics { r' = v; v' = -132712440018 km^3/s^2 * r / norm(r)^3 }
"""
TO_MARS = (
    SUN
    + """timeline { event launch LAUNCH; phase cruise in 6 segments
event arrival between launch + 120 day and launch + 450 day }
at launch { r == earth.r }; at arrival { r == mars.r }
let excess = v - earth.v
guess orbit(r, v, revolutions = 0)
minimize norm(launch.excess) in km/s
"""
)
LAYERS = """state x; control u; dynamics { x' = u - x }
timeline { event a at 0; phase p in 10 segments; event b at 10 }
at a { x == 1 }; at b { x == 1.5 }; minimize integral(x^2 + u^2)"""


def first_guess(text):
    """The trajectory of a model's own guess, and each step's largest defect relative to the states' sizes."""
    problem = compile_model(parse(text))
    options = problem.model.options
    context = SolveContext(problem, options, np.zeros(problem.program.tightening.numel()), Stopping(options, None))
    with np.errstate(all="ignore"):
        point = Starts(context).own[0].point
    scale = context.groups.spread_out(context.groups.sizes(point), point)
    steps = accurate_steps(context.steppers, point, scale, 1e-11)
    return problem.layout.unpack(point), np.abs(steps.defects(point) / scale[steps.outputs]).max()


def test_a_coast_is_right_past_a_periapsis():
    trajectory, _ = first_guess(f"""
        state r[2]; state v[2]; dynamics {{ r' = v; v' = -r / norm(r)^3 }}
        timeline {{ event a at 0; phase p in 3 segments; event b at {2 * np.pi} }}
        at a {{ r == [1.95, 0]; v == [0, {(0.05 / 1.95) ** 0.5}] }}; guess coast""")
    assert trajectory.states[-1] == pytest.approx(trajectory.states[0], abs=1e-6)


@pytest.mark.parametrize("guess", ["lambert(r, v)", "orbit(r, v)", "lambert(r, v, revolutions = 0)"])
def test_a_leg_with_no_thrust_is_guessed_exactly_even_to_a_b_plane_target(guess):
    trajectory, defect = first_guess(f"""{SUN}
        timeline {{ event launch at 2020-07-30; phase cruise in 8 segments; event arrival at 2021-02-18 }}
        let S = unit(v - mars.v); let T = unit(cross(S, [0, 0, 1]))
        at launch {{ r == earth.r }}
        at arrival {{ [dot(r - mars.r, T), dot(r - mars.r, cross(S, T)), dot(r - mars.r, S)] == [6000, 1000, 0] km }}
        guess {guess}""")
    mars = parse(f"{SUN} timeline {{ event a at 2021-02-18; phase p in 1 segment; event b at a + 1 day }}")
    there = mars.bodies["mars"].ephemeris.states(np.array([mars.timeline.epoch]))[0, :3]
    assert defect < 1e-8
    assert np.linalg.norm(trajectory.states[-1, :3] - there) == pytest.approx(np.hypot(6e6, 1e6), rel=1e-3)


def test_a_resonant_leg_returns_and_keeps_the_excess_speed():
    text = f"""{SUN}
        timeline {{ event launch at 2023-06-01; phase out in 4 segments; event one at 2023-10-28
                    phase round in 8 segments; event two at one + 224.701 day }}
        at launch {{ r == earth.r }}; at one {{ flyby(venus, r, v) }}; at two {{ r == venus.r }}
        during out {{ guess lambert(r, v, revolutions = 0) }}
        during round {{ guess lambert(r, v, revolutions = 1) }}"""
    assert first_guess(text)[1] < 1e-3


def test_a_wrong_count_of_revolutions_is_not_infeasibility(solve_text):
    text = (resources.folder("models") / "earth_mars_ceres.rtm").read_text(encoding="utf-8")
    _, design = solve_text(text.replace("revolutions = 1", "revolutions = 0"), deterministic=True)
    assert design.objective == pytest.approx(6747.86, rel=1e-5)


def test_a_start_keeps_its_dates_when_the_launch_is_freed(solve_text):
    fixed = Start(*solve_text(TO_MARS.replace("LAUNCH", "at 2020-07-20")))
    problem = compile_model(parse(TO_MARS.replace("LAUNCH", "between 2018-01-01 and 2021-01-01")))
    design = solve(problem, problem.model.options, start=fixed)
    launch = problem.model.timeline.epoch + problem.layout.unpack(design.point).times[0]
    assert design.status == "converged"
    assert launch == pytest.approx(fixed.problem.model.timeline.epoch, abs=10 * 86400)


def test_more_starts_list_the_optima_whatever_the_number_of_workers(tmp_path, capsys):
    path = tmp_path / "window.rtm"
    path.write_text(TO_MARS.replace("LAUNCH", "between 2018-01-01 and 2021-01-01"), encoding="utf-8")
    results = []
    for jobs in ("1", "2"):
        assert execute(["run", str(path), "--starts", "6", "--jobs", jobs, "--json"]) == 0
        results.append(json.loads(capsys.readouterr().out))
    values = [optimum["objective"]["value"] for optimum in results[0]["optima"]]
    assert len(values) > 1
    assert values == sorted(values)
    assert values[0] == pytest.approx(results[0]["objective"]["value"])
    assert results[0]["optima"][0]["events"]["launch"]["date"].startswith("2018-05")
    assert [optimum["objective"]["value"] for optimum in results[1]["optima"]] == pytest.approx(values, rel=1e-6)


def test_a_coarse_mesh_gets_a_warning_with_its_cost():
    limit = (2**0.5 - 1) + (2**0.5 + 1) * 1.5**2  # of two boundary layers that do not meet
    coarse = rtdsl.parse(LAYERS).solve()
    (warning,) = (text for text in coarse.warnings if "mesh" in text)
    figure = float(warning.split("%")[0].split()[-1]) / 100
    assert figure == pytest.approx(1 - limit / float(coarse.objective), rel=0.6)
    assert not any("mesh" in text for text in rtdsl.parse(LAYERS.replace("in 10", "in 100")).solve().warnings)


def test_a_refined_mesh_reaches_the_limit_and_is_saved(tmp_path):
    refined = rtdsl.parse(LAYERS).solve(refine=6)
    assert float(refined.objective) == pytest.approx((2**0.5 - 1) + (2**0.5 + 1) * 1.5**2, rel=3e-3)
    refined.save(tmp_path / "fine.rts")
    assert len(rtdsl.read_solution(tmp_path / "fine.rts").times) == len(refined.times) > 40


def test_a_mesh_is_changed_in_place():
    text = """param n = 3; state x; dynamics { x' = 1 }  # phase p in 3 segments
        timeline { event a at 0; phase p in n + 1 segments; event b at 1; phase q in 1 segment; event c at 2 }"""
    assert [len(phase.segments) for phase in remeshed(parse(text), [8, 5]).timeline.phases] == [8, 5]
    assert [len(phase.segments) for phase in remeshed(parse(text), [7, 1]).timeline.phases] == [7, 1]


@pytest.mark.parametrize("limit", ["c.t <= 500 day", "at c { t / 2 <= 250 day }", "c.date <= 2649-07-16"])
def test_a_kernel_need_only_cover_the_dates_that_the_constraints_allow(limit):
    text = f"""{SUN} timeline {{ event a between 2648-01-01 and 2648-03-03; phase p in 2 segments
        event b between a + 100 day and a + 600 day; phase q in 2 segments
        event c between b + 100 day and b + 600 day }}
        at c {{ r == mars.r + earth.r + venus.r }}\n"""
    with pytest.raises(rtdsl.ModelError):  # DE440 ends in January 2650
        parse(text)
    assert parse(text + limit).timeline.window[1] == pytest.approx(562 * 86400)
