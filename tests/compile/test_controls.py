"""Controls are held, and any other shape is made of states and held controls."""

import pytest

TRANSFER = """timeline { event a at 0; phase run in 2 segments; event b at 1 }
state x; state v; at a { x == 0; v == 0 }; at b { x == 1; v == 0 }
"""


def test_a_control_is_held_through_its_segment(solve_text):
    """Two halves of a rest-to-rest transfer need u = 4 and u = -4."""
    _, design = solve_text(TRANSFER + "control u; dynamics { x' = v; v' = u }; minimize integral(u^2)")
    assert design.objective == pytest.approx(16, rel=1e-6)


def test_a_ramp_is_a_state_with_a_held_rate(solve_text):
    """The least energy of all is that of u = 6 - 12 t, which a ramp reaches on any mesh."""
    _, design = solve_text(
        TRANSFER + "state u; control rate; dynamics { x' = v; v' = u; u' = rate }; minimize integral(u^2)"
    )
    assert design.objective == pytest.approx(12, rel=1e-6)
