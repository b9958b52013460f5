import pytest
from scipy.stats import chi2, norm

from rtdsl.compile.chance_constraints import norm_multiplier


@pytest.mark.parametrize(
    ("risk", "size", "printed"), [(1e-2, 3, 3.3682), (1e-3, 3, 4.0331), (1e-2, 4, 3.6437), (1e-3, 4, 4.2973)]
)
def test_the_papers_table_of_multipliers(risk, size, printed):
    assert norm_multiplier(1 - risk, size) == pytest.approx(printed, abs=5e-5)


@pytest.mark.parametrize(
    ("promise", "nearest"),
    [
        ("prob(p.x <= 2) >= 99%", 2 - 0.1 * norm.ppf(0.99)),
        ("prob(2 >= p.x) >= 99%", 2 - 0.1 * norm.ppf(0.99)),
        ("prob(p.x <= 2 and p.y <= 5) >= 99%", 2 - 0.1 * norm.ppf(0.995)),
        ("prob(norm(p) <= 2) >= 99%", 2 - 0.2 * chi2.ppf(0.99, 2) ** 0.5),
        ("prob(2 >= norm(p)) >= 99%", 2 - 0.2 * chi2.ppf(0.99, 2) ** 0.5),
        ("prob(norm(p - [3, 0]) >= 1) >= 99%; p.x <= 3; p.y == 0", 2 - 0.1 * norm.ppf(0.99)),
    ],
)
def test_deterministic_equivalents(solve_text, promise, nearest):
    _, design = solve_text(f"""
        state p[2]; control u[2]
        dynamics {{ p' = u }}
        timeline {{ event start at 0; phase run in 2 segments; event finish at 1 }}
        always {{ open_loop u; norm(u) <= 2.5 }}
        at start {{ p == 0; disperse p sigma [0.1, 0.2] }}
        at finish {{ {promise} }}
        maximize finish.p.x
    """)
    assert design.status == "converged"
    assert design.objective == pytest.approx(nearest, abs=2e-4)
