"""Each statistic of each kind of expression under each kind of noise: predicted, flown, and by plain NumPy."""

from dataclasses import replace
from statistics import NormalDist

import numpy as np
import pytest
from scipy import stats

from rtdsl.lincov.closed_loop import close_loop
from rtdsl.lincov.prediction import predict
from rtdsl.lincov.system import Linearizer
from rtdsl.montecarlo import monte_carlo

TIMELINE = "timeline { event a at 0; phase p in 2 segments; event m at 1; phase q in 2 segments; event b at 2 }\n"
GAIN, COMMAND, SPREAD, SENSOR, STEP = -0.8, np.array([0.4, 0.0]), np.array([0.3, 0.2]), 0.2, 0.5
FLIGHTS, SUBSTEPS = 40_000, 24
NOISES = {
    "dispersion": "dynamics { r' = u }",
    "bias": "noise w[2] = bias(0.4); dynamics { r' = u + w }",
    "normal": "noise w[2] = normal(0.6); dynamics { r' = u + w }",
    "white": "noise w[2] = white(0.4); dynamics { r' = u + w }",
    "gates": "noise w[2] = gates(u, magnitude = 10%, pointing = 15%); dynamics { r' = u + w }",
    "measured": f"noise w[2] = white(0.4); dynamics {{ r' = u + w }}; always {{ measure r sigma {SENSOR} }}",
}


def integral(values):
    return np.trapezoid(values, dx=STEP / SUBSTEPS, axis=0)


def size(vectors):
    return np.linalg.norm(vectors, axis=-2)


# Of the path r (instants, 2, flights) and the commands u (segments, 2, flights). The nominal ends at zero.
EXPRESSIONS = {
    "b.r.x - 2 * m.r.x": lambda r, u: r[-1, 0] - 2 * r[2 * SUBSTEPS, 0],
    "b.r.x^2": lambda r, u: r[-1, 0] ** 2,
    "norm(b.r)": lambda r, u: size(r[-1]),
    "abs(m.r.x)": lambda r, u: np.abs(r[2 * SUBSTEPS, 0]),
    "max(b.r.x, b.r.y, 0)": lambda r, u: np.maximum(r[-1].max(axis=0), 0),
    "b.r.y * m.r.y": lambda r, u: r[-1, 1] * r[2 * SUBSTEPS, 1],
    "exp(b.r.x)": lambda r, u: np.exp(r[-1, 0]),
    "integral(norm(u))": lambda r, u: STEP * size(u).sum(axis=0),
    "integral(r.y^2)": lambda r, u: integral(r[:, 1] ** 2),
    "integral(norm(r))": lambda r, u: integral(size(r)),
}
STATISTICS = {
    "mean({})": np.mean,
    "std({})": np.std,
    "quantile(98%, {})": lambda values: np.quantile(values, 0.98),
    "quantile(10%, {})": lambda values: np.quantile(values, 0.1),
}


def plain_flights(noise):
    rng = np.random.default_rng(1)

    def normal(sigma):
        return np.reshape(sigma, (-1, 1)) * rng.standard_normal((2, FLIGHTS))

    deviation, bias = normal(SPREAD), normal(0.4)
    estimate, variance, path, commands = 0 * deviation, SPREAD[:, None] ** 2, [deviation], []
    for _ in range(4):
        gain = variance / (variance + SENSOR**2)
        estimate = estimate + gain * (deviation + normal(SENSOR) - estimate) if noise == "measured" else deviation
        correction = GAIN * estimate
        commands.append(u := COMMAND[:, None] + correction)
        along, across = normal([0.1, 0.15])
        held = {"bias": bias, "normal": normal(0.6), "gates": along * u + across * [-u[1], u[0]]}.get(noise, 0.0)
        for _ in range(SUBSTEPS):
            kick = normal(0.4 * (STEP / SUBSTEPS) ** 0.5) if noise in ("white", "measured") else 0.0
            path.append(deviation := deviation + (correction + held) * STEP / SUBSTEPS + kick)
        estimate, variance = estimate + correction * STEP, (1 - gain) * variance + 0.4**2 * STEP
    return np.array(path) + np.outer(np.linspace(-2, 0, len(path)), COMMAND)[..., None], np.array(commands)


def predicted(problem, design):
    """The reports, and the design with its predicted covariances."""
    system = Linearizer(problem, design.schemes).at(problem.layout.unpack(design.point))
    loop = close_loop(system, design.uncertainty.policy)
    covariances = {name: getattr(loop, name) for name in ("state_covariance", "error_covariance", "control_covariance")}
    values = predict(problem, design.schemes, problem.reports, design.point, loop)
    reports = {report.name: value.reshape(report.shape) for report, value in zip(problem.reports, values, strict=True)}
    return replace(design, reports=reports, uncertainty=replace(design.uncertainty, **covariances))


@pytest.mark.parametrize("noise", NOISES)
def test_each_statistic_of_each_expression(by_hand, noise):
    reports = [
        f"report e{i} = [{', '.join(statistic.format(text) for statistic in STATISTICS)}]"
        for i, text in enumerate(EXPRESSIONS)
    ]
    text = f"{TIMELINE} state r[2]; control u[2]; {NOISES[noise]}; at a {{ disperse r sigma {SPREAD.tolist()} }}\n"
    states = 4 if noise == "bias" else 2
    start, gain = np.r_[-2 * COMMAND, 0, 0][:states], GAIN * np.eye(2, states)
    text += "\n".join([*reports, "report vector = std(b.r)"])
    problem, design = by_hand(text, start=start, control=COMMAND, gain=gain)
    design = predicted(problem, design)
    run, (r, u) = monte_carlo(problem, design, samples=24_000, seed=0), plain_flights(noise)
    for i, (text, expression) in enumerate(EXPRESSIONS.items()):
        values = expression(r, u)
        right = np.array([statistic(values) for statistic in STATISTICS.values()])
        scale = np.maximum(np.abs(right), values.std())
        assert np.all(np.abs(design.reports[f"e{i}"] - right) <= 0.04 * scale), f"predicted {text}: {right}"
        assert np.all(np.abs(run.reports[f"e{i}"] - right) <= 0.07 * scale), f"flown {text}: {right}"
    largest = np.linalg.eigvalsh(np.cov(r[-1]))[-1] ** 0.5
    assert [design.reports["vector"], run.reports["vector"]] == pytest.approx([largest] * 2, rel=0.03)
    assert not run.warnings


@pytest.mark.parametrize(
    ("report", "right"),
    [
        ("quantile(1 - 1e-9, b.r.x + b.r.y)", -(2**0.5) * NormalDist().inv_cdf(1e-9)),
        ("quantile(1 - 1e-9, abs(b.r.x))", -NormalDist().inv_cdf(5e-10)),
        ("quantile(1 - 1e-7, dot(b.r, b.r))", stats.chi2.isf(1e-7, 3)),
        ("quantile(1e-6, norm(b.r))", stats.chi.ppf(1e-6, 3)),
        ("quantile(1 - 1e-6, max(b.r))", -NormalDist().inv_cdf(1e-6 / 3)),
        ("quantile(1 - 1e-6, max(b.r.x - 2, 0))", -NormalDist().inv_cdf(1e-6) - 2),
        ("quantile(1 - 1e-6, min(b.r.x, 1))", 1),
    ],
)
def test_a_far_tail(by_hand, report, right):
    text = f"{TIMELINE} state r[3]; dynamics {{ r' = 0 }}; at a {{ disperse r sigma 1 }}; report q = {report}"
    assert predicted(*by_hand(text)).reports["q"] == pytest.approx(right, rel=0.03)


@pytest.mark.parametrize(
    ("equations", "start", "report", "right"),
    [
        ("x' = w; y' = 0", 0, "mean(integral(x^2))", 1 / 2),
        ("x' = w; y' = 0", 0, "std(integral(x^2))", 3**-0.5),
        ("x' = w; y' = 0", 0, "mean(integral(abs(x)))", (8 / 9 / np.pi) ** 0.5),
        ("x' = w; y' = x^2", 0, "mean(b.y)", 1 / 2),
        ("x' = -4 * x + w; y' = 0", 0, "mean(integral(x^2))", (1 - (1 - np.exp(-8)) / 8) / 8),
        ("x' = 0.3 * x * w; y' = 0", 1, "1 + 10 * mean(b.x - 1)", 1),  # Stratonovich's would be 1.46
    ],
)
def test_white_noise_in_one_long_segment(by_hand, equations, start, report, right):
    text = f"""state x; state y; noise w = white(1); dynamics {{ {equations} }}; report v = {report}
    timeline {{ event a at 0; phase p in 1 segment; event b at 1 }}"""
    problem, design = by_hand(text, start=start)
    design = predicted(problem, design)
    assert design.reports["v"] == pytest.approx(right, rel=0.02)
    assert monte_carlo(problem, design, samples=30_000, seed=0).reports["v"] == pytest.approx(right, rel=0.04)


def test_corrections_burn_fuel_in_a_coast(by_hand):
    """The gain takes x to zero in one segment, so the fuel is a half-normal."""
    text = f"""{TIMELINE} state x; state fuel; control u; dynamics {{ x' = u; fuel' = abs(u) }}
    at a {{ disperse x sigma 1 }}; report v = [mean(b.fuel), std(b.fuel), quantile(99%, b.fuel)]"""
    found = predicted(*by_hand(text, gain=np.array([[-2.0, 0.0]]))).reports["v"]
    assert found == pytest.approx([stats.halfnorm.mean(), stats.halfnorm.std(), stats.halfnorm.ppf(0.99)], rel=0.01)


@pytest.mark.parametrize("report", ["mean(b.x)", "std(b.x)", "quantile(99%, 1e9 + b.x)"])
def test_a_prediction_that_the_flights_refute_is_warned_of(by_hand, report):
    text = f"{TIMELINE} state x; dynamics {{ x' = 0 }}; at a {{ disperse x sigma 1 }}\nreport v = {report}"
    problem, design = by_hand(text)
    design = predicted(problem, design)
    assert not monte_carlo(problem, design, samples=4000, seed=0).warnings
    wrong = replace(design, reports={"v": design.reports["v"] + (2 if "quantile" in report else 0.2)})
    (warning,) = monte_carlo(problem, wrong, samples=4000, seed=0).warnings
    assert warning.startswith("v (line 3) is predicted as")


def test_an_orbit_with_a_burn_a_bias_and_a_mass_is_predicted_as_it_flies(by_hand):
    text = f"""{TIMELINE} state r[2]; state v[2]; state mass; control u[2]; impulse dv[2]
    noise w[2] = white(0.003); noise scale = bias(0.02)
    dynamics {{ r' = v; v' = -r / norm(r)^3 + (1 + scale) * u / mass + w; mass' = -0.3 * norm(u) }}
    at a {{ disperse r sigma 0.005 }}; at m {{ jump v = v + dv }}; always {{ measure r sigma 0.002 }}
    report fuel = [mean(1 - b.mass), std(b.mass), quantile(99%, 1 - b.mass)]
    report path = [mean(integral((norm(r) - 1)^2)), std(integral(t / norm(r))), quantile(99%, total(norm(dv)))]"""
    gain = -0.5 * np.tile(np.eye(2, 6) + np.eye(2, 6, 2), (2, 1))
    problem, design = by_hand(text, start=[1, 0, 0, 1, 1, 0], control=np.array([0.003, 0, 0, 0]), gain=gain)
    design = predicted(problem, design)
    run = monte_carlo(problem, design, samples=10_000, seed=0)
    for name in ("fuel", "path"):
        assert design.reports[name] == pytest.approx(run.reports[name], rel=0.04)


def test_a_sum_of_many_burns(by_hand):
    """Each burn takes out a fresh standard normal."""
    text = """state x; impulse d; noise w = white(1); dynamics { x' = w }; always { jump x = x + d }
    timeline { event a at 0; phase p in 40 segments; event b at 40 }
    report v = [mean(total(abs(d))), std(total(abs(d))), quantile(99%, total(abs(d)))]"""
    sums = np.abs(np.random.default_rng(0).standard_normal((100_000, 40))).sum(axis=1)
    right = [40 * stats.halfnorm.mean(), 40**0.5 * stats.halfnorm.std(), np.quantile(sums, 0.99)]
    assert predicted(*by_hand(text, gain=-1.0)).reports["v"] == pytest.approx(right, rel=0.025)
