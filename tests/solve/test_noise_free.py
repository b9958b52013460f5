"""The noise-free stage finds the optimum, meets its constraints exactly, and is careful with the word infeasible."""

import logging
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from rtdsl import resources
from rtdsl.compile import compile_model
from rtdsl.language import load, parse
from rtdsl.language.mesh import remeshed
from rtdsl.numerics.runge_kutta import Scheme
from rtdsl.solve import solve
from rtdsl.transcription.shooting import Steps, steppers_of

PROBLEMS = Path(__file__).parents[2] / "benchmarks" / "problems"


def text_of(name):
    return (PROBLEMS / f"{name}.rtm").read_text(encoding="utf-8")


def objective(problem, design):
    assert design.status == "converged", design.message
    return design.objective / problem.objective.unit.factor


@pytest.mark.parametrize(
    ("name", "answer", "tolerance"),
    [
        ("bielliptic", 3.904057, 1e-6),  # an exact guess
        ("burn_it_all", 1.0, 1e-6),  # a relaxation that is unbounded
        ("dielectrophoretic", 7.811932, 1e-5),  # a guess that soft stages spoil
        ("dynamic_soaring", 0.0636172, 1e-5),
        ("hohmann", 3.935224, 1e-6),  # an open end, and integration error to exploit
        ("least_time", 5.473878, 1e-5),  # a free time that collapses
        ("least_time_wide", 5.464977, 1e-5),  # a window 200 times too wide
        ("logarithm", 24.2553, 1e-5),  # a default guess of log(0)
        ("mars_fixed_dates", 1233.886, 1e-5),  # an optimum that finer integration moves
        ("plane_change", 4.267012, 1e-6),
        ("porkchop_2020", 13.08922, 1e-5),
        ("small_retarget", 1.991, 1e-4),  # 10 km at 1 au
        ("space_station", 3.592673, 1e-5),  # scales that are far out
    ],
)
def test_a_hard_case_reaches_its_answer(solve_text, name, answer, tolerance):
    assert objective(*solve_text(text_of(name))) == pytest.approx(answer, rel=tolerance)


def test_a_retarget_of_300_m_at_1_au_takes_its_burn(solve_text):
    found = objective(*solve_text(text_of("small_retarget").replace("10 km", "0.3 km")))
    assert found == pytest.approx(1.991 * 0.03, rel=0.01)


def test_a_default_guess_through_the_centre_is_moved(solve_text):
    assert objective(*solve_text(text_of("half_orbit"))) < 1e-12


def test_earth_to_mars_on_a_coarse_mesh():
    model = remeshed(load(resources.folder("models") / "earth_mars.rtm"), [25])
    problem = compile_model(model)
    assert 600 < objective(problem, solve(problem, model.options)) < 603.94


def test_a_whole_quaternion_may_be_pinned_at_both_ends(solve_text):
    _, design = solve_text("""
        state q[4]; state w[3]; control u[3]
        dynamics { q' = 0.5 * [[0, -w.x, -w.y, -w.z], [w.x, 0, w.z, -w.y], [w.y, -w.z, 0, w.x], [w.z, w.y, -w.x, 0]] @ q
                   w' = u }
        timeline { event a at 0; phase p in 20 segments; event b at 2 }
        at a { q == [1, 0, 0, 0]; w == 0 }; at b { q == [0.8, 0.36, 0.48, 0]; w == 0 }
        minimize integral(dot(u, u))""")
    assert design.status == "converged"
    assert design.objective == pytest.approx(1.5 * (2 * np.arccos(0.8)) ** 2 / (1 - 1 / 20**2), rel=1e-5)
    assert len(design.history) < 60


def test_more_equations_than_unknowns_may_still_agree(solve_text):
    assert solve_text(text_of("more_equations"))[1].status == "converged"


def test_a_forgotten_braking_burn_is_a_conflict_and_no_crash():
    done = subprocess.run([sys.executable, "-m", "rtdsl", "run", PROBLEMS / "no_braking.rtm"], capture_output=True)
    assert done.returncode == 3


def test_a_miss_of_one_metre_at_1_au_is_found_at_its_true_size(solve_text):
    _, design = solve_text(text_of("near_miss"))
    assert design.status == "infeasible"
    assert sum(c.amount * (1e7 if c.unit == "km/s" else 1) for c in design.conflicts) == pytest.approx(1e-3, rel=0.02)


def test_a_limit_that_is_only_just_reached_is_no_conflict(solve_text):
    assert solve_text(text_of("near_miss").replace("150000000.001", "150000000"))[1].status == "converged"


def test_a_nonlinear_conflict_needs_several_starts(solve_text, caplog):
    with caplog.at_level(logging.INFO, "rtdsl"):
        _, design = solve_text("""
            state x; state v; control u; dynamics { x' = v; v' = u - sin(x) }
            timeline { event a at 0; phase p in 10 segments; event b at 1 }
            always { weak: -1 <= u <= 1 }; at a { x == 0; v == 0 }; at b { far: x == 3 }; minimize integral(u^2)""")
    assert design.status == "infeasible"
    assert {"weak", "far"} <= {conflict.name for conflict in design.conflicts}
    assert sum(message.startswith("looking for the least violation") for message in caplog.messages) >= 3


@pytest.mark.parametrize("rate", [1e4, 1e8])
def test_stiff_equations_with_a_boundary_layer_in_the_cost(solve_text, rate):
    _, design = solve_text(f"""
        state x; state y; control u; dynamics {{ x' = {rate} * (u - x); y' = x }}
        timeline {{ event a at 0; phase p in 10 segments; event b at 1 }}
        at a {{ x == 0; y == 0 }}; at b {{ y == 1 }}; minimize integral(x^2)""")
    assert design.status == "converged", design.message
    assert design.objective == pytest.approx(1 + 0.5 / rate, rel=1e-6)


def test_the_derivatives_grow_linearly_with_the_free_events():
    events = "".join(f"phase p{i} in 1 segment; event e{i + 1} between e{i} + 1 and e{i} + 2\n" for i in range(120))
    text = f"state x; control u; dynamics {{ x' = u - x^3 }}; timeline {{ event e0 at 0\n{events} }}"
    steps = Steps(steppers_of(compile_model(parse(text))), [Scheme(4, 1)])
    assert steps.hessian_pattern.shape[1] <= 120 * 4**2


def test_an_ipopt_options_file_is_ignored(solve_text, tmp_path, monkeypatch):
    (tmp_path / "ipopt.opt").write_text("linear_solver ma57\nmax_iter 0\n")
    monkeypatch.chdir(tmp_path)
    assert solve_text(text_of("least_time"))[1].status == "converged"


def test_threads_may_solve_at_once():
    program = f"""
import rtdsl
from concurrent.futures import ThreadPoolExecutor
model = rtdsl.load({str(PROBLEMS / "least_time.rtm")!r})
with ThreadPoolExecutor(4) as pool:
    print(*pool.map(lambda _: model.solve().status, range(8)))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stdout.split()) == (0, ["converged"] * 8)


# Each is a model's equations, the same for SciPy, a start, and the number of controls.
SYSTEMS = {
    "pendulum": ("[x[1], u[0] - sin(x[0])]", lambda x, u: [x[1], u[0] - np.sin(x[0])], [0.3, 0.0], 1),
    "van der Pol": (
        "[x[1], (1 - x[0]^2) * x[1] - x[0] + u[0]]",
        lambda x, u: [x[1], (1 - x[0] ** 2) * x[1] - x[0] + u[0]],
        [1.0, 0.0],
        1,
    ),
    "car": (
        "[x[3] * cos(x[2]), x[3] * sin(x[2]), u[0], u[1]]",
        lambda x, u: [x[3] * np.cos(x[2]), x[3] * np.sin(x[2]), u[0], u[1]],
        [0.0, 0.0, 0.2, 1.0],
        2,
    ),
    "orbit": (
        "[x[2], x[3], 0.1 * u[0] - x[0] / norm(x[0:2])^3, 0.1 * u[1] - x[1] / norm(x[0:2])^3]",
        lambda x, u: [*x[2:], *(0.1 * u - x[:2] / np.linalg.norm(x[:2]) ** 3)],
        [1.0, 0.0, 0.0, 1.0],
        2,
    ),
}


def feasible_model(seed, system, is_free):
    """A model whose ends and limits are those of a random flight, which therefore meets them."""
    random, (equations, rates, start, controls) = np.random.default_rng(seed), SYSTEMS[system]
    segments, duration = int(random.integers(8, 25)), random.uniform(1, 6)
    commands = np.clip(random.uniform(-0.7, 0.7, controls) + 0.5 * random.standard_normal((segments, controls)), -1, 1)
    states = [np.array(start)]
    for u in commands:
        flight = solve_ivp(lambda _, x, u=u: rates(x, u), (0, duration / segments), states[-1], rtol=1e-11, atol=1e-12)
        states.append(flight.y[:, -1])
    room = random.uniform(1.0, 1.3)
    end = (
        f"between {duration * random.uniform(0, 1)} and {duration * random.uniform(1, 5)}"
        if is_free
        else f"at {duration}"
    )
    return f"""
        state x[{len(start)}]; control u[{controls}]; dynamics {{ x' = {equations} }}
        timeline {{ event a at 0; phase p in {segments} segments; event b {end} }}
        always {{ -{room} <= u <= {room}; abs(x) <= {(room * np.abs(states).max(axis=0) + 0.01).tolist()} }}
        at a {{ x == {start} }}; at b {{ x == {states[-1].tolist()} }}
        minimize {"b.t" if is_free and seed % 2 else "integral(dot(u, u))"}"""


@pytest.mark.parametrize("is_free", [False, True], ids=["fixed", "free"])
@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("seed", range(3))
def test_a_problem_made_from_a_flight_is_solved(solve_text, seed, system, is_free):
    _, design = solve_text(feasible_model(seed, system, is_free))
    assert design.status == "converged", design.message


def test_each_stage_and_fallback_is_logged(solve_text, caplog):
    with caplog.at_level(logging.INFO, "rtdsl"):
        solve_text(text_of("burn_it_all"))
    assert re.search(r"starting from .*IPOPT, .*diverged.*that failed.*pinned.*optimal", " ".join(caplog.messages))
