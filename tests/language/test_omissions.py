"""What a model says is never dropped, or moved to another node, in silence."""

import pytest

DISPERSED = "at start { disperse x sigma 2 m knowledge 1 m }"


def test_knowledge_without_a_measurement_is_warned_of(cart):
    (warning,) = cart(DISPERSED).warnings
    assert (warning.span.text, "no `measure`" in warning.message) == ("1 m", True)
    assert not cart(DISPERSED + "; always { measure x sigma 1 m }").warnings


@pytest.mark.parametrize("statement", ["at finish { u <= x / 1 s^2 }", "at start, finish { u * t <= 1 m/s }"])
def test_a_constraint_at_the_last_event_that_reads_the_node_before_is_warned_of(cart, statement):
    (warning,) = cart(statement).warnings
    assert "at node 5, the one before `finish`" in warning.message


@pytest.mark.parametrize(
    "statement",
    [
        "at finish { u == 0; x == 1 m }",
        "at finish { u <= finish.x / 1 s^2 }",
        "at middle { u <= x / 1 s^2 }",
        "always { u <= x / 1 s^2 }",
    ],
)
def test_one_that_reads_what_it_says_is_not(cart, statement):
    assert not cart(statement).warnings
