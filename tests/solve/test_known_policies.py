"""Random linear missions, whose limits are a little wider than a regulator needs. The regulator is flown in NumPy."""

import numpy as np
import pytest
from scipy.linalg import expm, solve_discrete_are
from scipy.stats import chi2, norm

STEPS, STEP, ROOM = 6, 0.5, 1.05
NOISES, SENSORS = ("white", "normal", "bias", "gates"), ("exact", "all", "one")


def combination(weights, name):
    return " + ".join(f"({weight!r}) * {name}[{i}]" for i, weight in enumerate(weights.tolist()))


def plant(rng, n, m, kind):
    """The last state is the noise's bias, which is zero for the other kinds."""
    a, b, g = 0.6 * rng.normal(size=(n, n)), rng.normal(size=(n, m)), rng.normal(size=n)
    drift = np.block([[a, g[:, None]], [np.zeros((1, n + 1))]])
    held = expm(np.block([[drift, np.vstack([b, np.zeros(m)])], [np.zeros((m, n + 1 + m))]]) * STEP)[: n + 1]
    van_loan = expm(np.block([[-a, np.outer(g, g)], [np.zeros((n, n)), a.T]]) * STEP)
    white = np.pad(van_loan[n:, n:].T @ van_loan[:n, n:], (0, 1))
    nudge = np.r_[held[:n, n], 0.0]
    fresh = {"white": white, "normal": np.outer(nudge, nudge)}.get(kind, 0 * white)
    push, noise = ("(u + w)", "") if kind == "gates" else ("u", " + ({!r}) * w")
    rates = [f"{combination(a[i], 'x')} + {combination(b[i], push)}{noise.format(float(g[i]))}" for i in range(n)]
    return held[:, : n + 1], held[:, n + 1 :], fresh, f"dynamics {{ x' = [{', '.join(rates)}] }}"


def mission(seed):
    """Its text, and what the regulator costs."""
    rng = np.random.default_rng(seed)
    n, m, kind, sensor = rng.integers(2, 5), 2, NOISES[seed % 4], SENSORS[seed % 3]
    size, spread, blur = 10 ** rng.uniform(-2.5, -1, 3)
    a, b, fresh, dynamics = plant(rng, n, m, kind)
    price = 10 ** rng.uniform(-2, 1) * np.eye(m)
    to_go = solve_discrete_are(a[:n, :n], b[:n], np.eye(n), price)
    gain = np.pad(-np.linalg.solve(price + b[:n].T @ to_go @ b[:n], b[:n].T @ to_go @ a[:n, :n]), ((0, 0), (0, 1)))
    seen = np.eye(n + 1)[: 1 if sensor == "one" else n]

    start, commands = rng.normal(size=n), 0.5 * rng.normal(size=(STEPS, m))
    mean, estimates = np.r_[start, 0.0], np.zeros((n + 1, n + 1))
    error = np.diag([*[spread**2] * n, size**2 * (kind == "bias")])
    cost, thrusts, heights = 0.0, [], []
    for command in commands:
        innovation = seen @ error @ seen.T + (1e-9 if sensor == "exact" else blur) ** 2 * np.eye(len(seen))
        learnt = error @ seen.T @ np.linalg.solve(innovation, seen @ error)
        estimates, error = estimates + learnt, error - learnt
        correction = gain @ estimates @ gain.T
        cost += STEP * (command @ command + np.trace(correction))
        thrusts.append(np.linalg.norm(command) + np.sqrt(chi2.ppf(0.99, m) * np.linalg.eigvalsh(correction)[-1]))
        heights.append(mean[0] + ROOM * norm.ppf(0.99) * np.sqrt((estimates + error)[0, 0]))
        misfire = (kind == "gates") * (command @ command + np.trace(correction)) * b @ b.T
        mean, estimates = a @ mean + b @ command, (a + b @ gain) @ estimates @ (a + b @ gain).T
        error = a @ error @ a.T + size**2 * (fresh + misfire)
    final = (estimates + error)[:n, :n]
    heights.append(mean[0] + ROOM * norm.ppf(0.99) * np.sqrt(final[0, 0]))

    noise = f"w[2] = gates(u, magnitude = {size}, pointing = {size})" if kind == "gates" else f"w = {kind}({size})"
    measure = {"exact": "", "all": f"measure x sigma {blur}", "one": f"measure x[0] sigma {blur}"}[sensor]
    deliveries = [
        f"std(x) <= {ROOM * np.sqrt(np.linalg.eigvalsh(final)[-1])}",
        f"std(x[1]) <= {ROOM * np.sqrt(final[1, 1])}",
        f"cov(x) <= {(ROOM**2 * (final + 0.01 * np.diag(np.diag(final)))).round(15).tolist()}",
    ]
    text = f"""
        state x[{n}]; control u[2]; noise {noise}
        {dynamics}
        timeline {{ event a at 0; phase p in {STEPS} segments; event b at {STEPS * STEP} }}
        always {{ prob(norm(u) <= {ROOM * max(thrusts)}) >= 99%; prob(x[0] <= {max(heights)}) >= 99%; {measure} }}
        at a {{ x == {start.tolist()}; disperse x sigma {spread} }}
        at b {{ x == {mean[:n].tolist()}; {rng.choice(deliveries)} }}
        minimize mean(integral(dot(u, u)))"""
    return text, cost


@pytest.mark.parametrize("seed", range(24))
def test_the_design_costs_no_more_than_the_regulator(solve_text, seed):
    text, cost = mission(seed)
    design = solve_text(text)[1]
    assert design.status == "converged", design.message
    assert np.all(design.margins >= -design.tolerances)
    assert design.objective <= cost
