import subprocess
import sys

import pytest

import rtdsl


def test_importing_the_package_loads_nothing_heavy():
    script = "import sys, rtdsl; print(sorted({'numpy', 'lark', 'casadi'} & sys.modules.keys()))"
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


def test_every_public_name_is_there():
    assert all(getattr(rtdsl, name).__name__ == name for name in rtdsl.__all__)
    assert not hasattr(rtdsl, "solve_everything")


def test_a_wrong_model_raises_with_its_place():
    with pytest.raises(rtdsl.ModelError) as caught:
        rtdsl.parse(
            "state x : m\ndynamics { x' = y }\ntimeline { event a at 0 s; phase p in 1 segment; event b at 1 s }"
        )
    assert (caught.value.line, caught.value.column) == (2, 17)


def test_text_and_a_file_name_are_not_confused(cart):
    with pytest.raises(rtdsl.InputError, match=r"rtdsl\.parse"):
        rtdsl.load(cart.text)
    with pytest.raises(rtdsl.InputError, match=r"rtdsl\.load"):
        rtdsl.parse("cart.rtm")


def test_parameters_are_replaced_in_a_copy(cart):
    other = cart.with_params({"distance": "2 km"}).with_params(n=4)
    assert other.params == {"distance": "2 km", "duration": "100 s", "limit": "10 m/s^2", "n": "4"}
    assert cart.params["distance"] == "1 km"
    assert other.solve().objective == pytest.approx(12 * 2000**2 / 100**3 * 16 / 15)


def test_parameters_are_replaced_without_the_files(chase):
    solution = chase.with_params(meeting="2030-01-31").solve()
    assert solution.reports["travelled"] == pytest.approx(30 * 86400)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sample": 5}, "did you mean `samples`"),
        ({"determinstic": True}, "did you mean `deterministic`"),
        ({"method": "block_cholesky"}, "did you mean `block-cholesky`"),
        ({"samples": -1}, "samples must be a whole number from 0 to 10,000,000, not -1"),
        ({"samples": 2.5}, "whole number"),
        ({"seed": "1"}, "whole number"),
        ({"seed": True}, "whole number"),
        ({"time_limit": float("nan")}, "time_limit must be a number of at least 0"),
        ({"jobs": 0}, "jobs must be"),
        ({"start": 3}, "start takes a solution"),
        ({"start": "absent.rts"}, "cannot read absent.rts"),
    ],
)
def test_a_bad_argument_is_explained(cart, arguments, message):
    with pytest.raises(rtdsl.InputError, match=message):
        cart.solve(**arguments)


def test_a_time_limit_returns_the_last_iterate(cart):
    solution = cart.solve(time_limit=0)
    assert solution.status == "not_converged"
    assert "time limit" in solution.message
    assert solution.mean("x").shape == (11,)


def test_a_start_may_have_another_mesh(cart, rolled):
    assert cart.with_params(n=25).solve(start=rolled).objective == pytest.approx(12 * 625 / 624)


def test_a_notebook_shows_a_title_as_text(cart):
    model = rtdsl.parse(cart.text.replace('"Cart"', '"<script>x</script> & [bold]"'))
    for page in (model._repr_html_(), model.solve()._repr_html_()):
        assert "<script>" not in page
        assert "&lt;script&gt;x&lt;/script&gt; &amp; [bold]" in page


def test_every_public_name_can_be_imported():
    assert [getattr(rtdsl, name).__name__ for name in rtdsl.__all__] == rtdsl.__all__
