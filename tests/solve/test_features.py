"""Each part of the language, solved and then held against a closed form or against flight."""

import numpy as np
import pytest

from rtdsl import resources
from rtdsl.compile import compile_model
from rtdsl.language import parse
from rtdsl.montecarlo import monte_carlo
from rtdsl.solve import Start, solve

METHODS = ["state-feedback", "block-cholesky"]
CART = "state x; state v; control u\ntimeline { event a at 0; phase p in 12 segments; event b at 3 }\n"
ROCKET = """
state r[2]; state v[2]; state m; control T[2]; noise w[2] = white(0.02)
timeline { event a at 0; phase p in 12 segments; event b at 5 }
dynamics { r' = v; v' = T / m + w; m' = -norm(T) / 5 }
always { prob(norm(T) <= 1) >= 99% }
at a { r == [2, 1]; v == [0, 0.3]; m == 1; disperse r sigma 0.05 }
at b { r == 0; v == 0; std(r) <= 0.03; std(v) <= 0.04 }
"""
NOISY = {
    "bias": CART
    + """noise k = bias(3%); noise offset = bias(0.02)
        dynamics { x' = v; v' = (1 + k) * u }
        always { measure x + offset sigma 0.01; prob(-1.5 <= u <= 1.5) >= 99% }
        at a { x == 1; v == 0 }; at b { x == 0; v == 0; cov(x, v) <= [[0.001, 0.0002], [0.0002, 0.0005]] }
        minimize mean(integral(u^2))""",
    "free time": """state x; state v; control u; noise w = normal(0.05)
        timeline { event a at 0; phase p in 12 segments; event b between 1 and 10 }
        dynamics { x' = v; v' = u + w }
        always { prob(abs(u) <= 1) >= 99%; measure x sigma 0.01 }
        at a { x == 1; v == 0; disperse x sigma 0.03 }; at b { x == 0; v == 0; std(x) <= 0.03 }
        minimize b.t""",
    "open loop": CART
    + """noise w = white(0.05); dynamics { x' = v; v' = u + w }
        always { open_loop u }; at a { x == 0; v == 0 }; at b { prob(x >= 1) >= 99% }
        minimize mean(integral(u^2))""",
    "a nominal of nothing": CART
    + """noise w = white(1e-4); dynamics { x' = v; v' = x + u + w }
        at a { x == 0; v == 0 }; minimize mean(integral(x^2 + u^2))""",
    "quantile of a state": CART
    + """noise w = white(0.05); dynamics { x' = v; v' = u - 0.1 * v^3 + w * (1 + 0.2 * x) }
        always { prob(abs(u) <= 1) >= 99% }; at a { x == 0; v == 0; disperse v sigma 0.05 }; at b { v == 0 }
        maximize quantile(95%, b.x)""",
    "fixed execution errors": """state x; state v; impulse dv
        noise e = gates(dv, magnitude = 2%, fixed_magnitude = 0.01)
        timeline { event a at 0; phase p in 4 segments; event b at 4 }
        dynamics { x' = v; v' = 0 }; always { jump v = v + dv + e }
        at a { x == 0; v == 0 }; at b { x == 2; after(v) == 0; std(x) <= 0.02 }
        minimize mean(total(abs(dv)))""",
    "mean mass": ROCKET + "maximize mean(b.m)",
    "quantile of mass": ROCKET + "maximize quantile(99%, b.m)",
}


def model_text(name):
    return (resources.folder("models") / f"{name}.rtm").read_text(encoding="utf-8")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", NOISY)
def test_flight_agrees_with_the_prediction(solve_text, name, method):
    problem, design = solve_text(NOISY[name], method=method)
    assert design.status == "converged", design.message
    flown = monte_carlo(problem, design, samples=4000, seed=5)
    assert flown.objective == pytest.approx(design.objective, rel=0.03)
    assert all(check.seen <= check.limit * (2 if check.kind == "chance" else 1.1) for check in flown.checks)


@pytest.mark.parametrize("method", METHODS)
def test_ties_go_to_the_least_feedback(solve_text, method):
    text = """noise w = normal(0.2); dynamics { x' = v; v' = u + w }
        at a { x == 1; v == 0; disperse x sigma 0.1 }; at b { x == 0; v == 0; std(x) <= 0.05 }"""
    nominal, mean = (
        solve_text(f"{CART}{text}\nminimize {goal}", method=method)[1]
        for goal in ("integral(u^2)", "mean(integral(u^2))")
    )
    assert nominal.uncertainty.control_covariance.sum() == pytest.approx(
        mean.uncertainty.control_covariance.sum(), rel=0.01
    )


@pytest.mark.parametrize("guess", ["", "during p { guess coast }", "during p { guess orbit(r, v) }"])
def test_hohmann_transfer_with_a_free_time_and_a_free_arrival_point(solve_text, guess):
    _, design = solve_text(f"""
        state r[2]; state v[2]; impulse dv[2]
        dynamics {{ r' = v; v' = -r / norm(r)^3 }}
        timeline {{ event a at 0; phase p in 20 segments; event b between 2 and 7 }}
        at a, b {{ jump v = v + dv }}
        at a {{ r == [1, 0]; v == [0, 1] }}
        at b {{ norm(r) == 1.5; after(v) == [-r.y, r.x] / 1.5^1.5 }}
        {guess}
        minimize total(norm(dv))
    """)
    assert design.objective == pytest.approx(np.sqrt(1.2) - 1 + (1 - np.sqrt(0.8)) / np.sqrt(1.5), rel=1e-6)


def test_staging_with_a_variable_and_equations_by_phase(solve_text):
    _, design = solve_text("""
        state v; state m; variable tank
        dynamics { v' = 3 / m; m' = -1 }
        timeline { event a at 0; phase one in 6 segments; event drop between 0.1 and 8
                   phase two in 6 segments; event b between 0.2 and 9 }
        during two { v' = 4 / m }
        at a { v == 0; m == 10 }
        at drop { m == 4; tank == (10 - m) / 10; jump m = m - tank }
        at b { m >= 1 }
        maximize b.v
    """)
    assert design.objective == pytest.approx(3 * np.log(10 / 4) + 4 * np.log(3.4), rel=1e-7)


def test_a_lower_thrust_bound_holds_where_lifting_is_not_lossless(solve_text):
    problem, design = solve_text("""
        state r[2]; state v[2]; control T[2]
        dynamics { r' = v; v' = T }
        timeline { event a at 0; phase p in 20 segments; event b at 10 }
        always { 0.5 <= norm(T) <= 2 }
        at a { r == [1, 0]; v == 0 }; at b { r == 0; v == 0 }
        minimize integral(norm(T))
    """)
    assert design.status == "converged"
    assert np.linalg.norm(problem.layout.unpack(design.point).controls, axis=1) == pytest.approx(0.5, abs=1e-6)


def test_a_coast_is_exactly_a_coast(solved):
    problem, design = solved("earth_mars")
    thrust = np.linalg.norm(problem.layout.unpack(design.point).controls, axis=1)
    assert (thrust == 0).sum() > 30
    assert not np.any((thrust > 0) & (thrust < 1e-4))


def test_the_search_over_revolutions(solve_text):
    text = model_text("earth_mars_ceres").replace(", revolutions = 1", "")
    assert solve_text(text, deterministic=True)[1].objective == pytest.approx(6747.86, rel=1e-5)


@pytest.mark.parametrize("options", [{}, {"acceptance": "two-sided", "tau": 1.1}])
@pytest.mark.parametrize(("name", "answer"), [("brachistochrone", 1.801748), ("quadrotor", 15.4063)])
def test_scvx_alone_solves_the_noise_free_problem(solve_text, name, answer, options):
    _, design = solve_text(model_text(name), solver="scvx", **options)
    assert design.status == "converged"
    assert {iteration.stage for iteration in design.history} == {"scvx"}
    assert design.objective == pytest.approx(answer, rel=1e-5)


def test_a_start_from_another_mesh_keeps_its_revolutions(solved):
    coarse = Start(*solved("earth_mars_ceres", deterministic=True))
    text = model_text("earth_mars_ceres").replace("in 33 segments", "in 50 segments")
    problem = compile_model(parse(text.replace("revolutions = 1", "revolutions = 0")), deterministic=True)
    design = solve(problem, problem.model.options, start=coarse)
    assert design.status == "converged"
    assert design.objective == pytest.approx(coarse.design.objective, rel=3e-3)


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("mars_landing", {": m\n": ": ft\n", ": N": ": lbf", "1905 kg": "1.905 tonne", "81 s\n": "1.35 min\n",
                          "4972 N <= norm(T) <= 13260 N": "13.26 kN >= norm(T) >= 4.972 kN"}),
        ("oscillator", {"state x : m\nstate v : m/s": "state v : km/h\nstate x : mm",
                        "u >= -1.2 m/s^2": "-120 cm/s^2 <= u"}),
        ("quadrotor", {"norm(r - [0, 3, 0.45] m) >= 1 m": "100 cm <= norm([0, 3, 0.45] m - r)", ": N": ": mN"}),
    ],
)  # fmt: skip
def test_the_answer_does_not_depend_on_how_the_model_is_written(solved, solve_text, name, changes):
    lines = [line.split("#")[0].rstrip() for line in model_text(name).splitlines()]
    text = "\n".join(line for line in lines if line) + "\n"
    for old, new in changes.items():
        assert old in text
        text = text.replace(old, new)
    *body, goal = text.splitlines()
    _, design = solve_text("\n".join([goal, *body]))
    assert design.status == "converged"
    assert design.objective == pytest.approx(solved(name)[1].objective, rel=1e-5)


def test_stiff_equations(solve_text):
    _, design = solve_text(f"""{CART} dynamics {{ x' = v; v' = 400 * (u - v) }}
        at a {{ x == 0; v == 0 }}; at b {{ x == 1 }}; minimize integral(u^2)""")
    assert design.status == "converged"
    assert design.objective == pytest.approx(1 / (2.75 + (0.25 - 1 / 400) ** 2 / 0.25), rel=1e-6)


@pytest.mark.parametrize("margins", ["tight", "bound"])
def test_holding_still_costs_the_same_at_any_scale(solve_text, margins):
    def cost(length, time):
        text = f"""
            state x; state v; control u; noise w = white({length / time**1.5})
            dynamics {{ x' = v; v' = u + w }}
            timeline {{ event a at 0; phase p in 10 segments; event b at {10 * time} }}
            always {{ prob(abs(x) <= {8 * length}) >= 99% }}; at a {{ x == 0; v == 0 }}
            minimize quantile(99%, integral(abs(u)))
        """
        problem, design = solve_text(text, margins=margins, max_tightenings=0)
        assert design.status == "converged"
        # A tight objective may be predicted from draws of its own, so those designs are compared on the same flights.
        found = monte_carlo(problem, design, samples=20_000, seed=0) if margins == "tight" else design
        return found.objective * time / length

    assert cost(1e-7, 1e4) == pytest.approx(cost(1.0, 1.0), rel=2e-3)
