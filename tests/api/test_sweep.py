import csv
import errno
import io
import os
import signal
from pathlib import Path

import numpy as np
import pytest

import rtdsl
from rtdsl.sweep import point
from rtdsl.sweep.study import Study

GRID = {"distance": "1 km to 3 km in 3", "duration": ["100 s", "2 min"]}


def effort(distance, duration):
    return 12 * distance**2 / duration**3 * 100 / 99


def rows_of(path):
    return list(csv.reader(io.StringIO(path.read_text("utf-8-sig"))))


@pytest.fixture(scope="module")
def whole(cart, tmp_path_factory):
    """A sweep that was not interrupted, and its table."""
    path = tmp_path_factory.mktemp("sweep") / "whole.csv"
    return cart.sweep(GRID, out=path, jobs=1), path


@pytest.fixture
def table(whole, tmp_path):
    (tmp_path / "trade.csv").write_bytes(whole[1].read_bytes())
    return tmp_path / "trade.csv"


@pytest.fixture
def starts(monkeypatch):
    """The start of each solve in this process."""
    seen, solve = [], point.solve_problem

    def watched(*arguments, start, **others):
        seen.append(start)
        return solve(*arguments, start=start, **others)

    monkeypatch.setattr(point, "solve_problem", watched)
    return seen


def test_a_grid_gives_arrays_and_a_table(whole):
    sweep, path = whole
    assert sweep.axes["duration"].tolist() == [100, 120]
    assert sweep.objective == pytest.approx(effort(np.array([[1e3], [2e3], [3e3]]), np.array([100, 120])))
    assert sweep.values("pace")[0] == pytest.approx([36, 30])
    header, first, *rest = rows_of(path)
    assert header[:7] == [
        "distance [km]",
        "duration [s]",
        "status",
        "objective [m^2/s^3]",
        "pace [km/h]",
        "ends[0] [m]",
        "ends[1] [m]",
    ]
    assert first[:3] == ["1", "100", "converged"] and float(first[3]) == sweep.points[0].objective
    assert len(rest) == 5
    assert os.listdir(path.parent) == [path.name]


def test_the_number_of_workers_changes_nothing(cart, whole, tmp_path):
    cart.sweep(GRID, out=tmp_path / "two.csv", jobs=2)
    assert (tmp_path / "two.csv").read_bytes() == whole[1].read_bytes()


def test_points_start_from_their_neighbours(cart, starts):
    cart.sweep({"distance": "1 km to 6 km in 6"}, jobs=1)
    assert [start and start.model.sources.params["distance"] for start in starts] == [None] * 2 + ["2 km"] * 2 + [
        "5 km"
    ] * 2


def test_a_failed_point_is_a_row(cart):
    sweep = cart.sweep({"duration": ["-1 s", "10 s", "100 s", "200 s"]}, jobs=1)
    assert sweep.status.tolist() == ["error", "infeasible", "converged", "converged"]
    assert sweep.objective == pytest.approx([np.nan, np.nan, effort(1e3, 100), effort(1e3, 200)], nan_ok=True)
    assert sweep.points[0].message.startswith("line 14: ")
    assert "motor" in sweep.points[1].message
    line, failures = sweep.plot().axes[0].lines
    assert failures.get_xdata().tolist() == [-1, 10]
    assert line.get_ydata()[2:] == pytest.approx(sweep.objective[2:])


def test_values_that_never_make_a_model_are_an_error(cart, tmp_path):
    with pytest.raises(rtdsl.ModelError):
        cart.sweep({"distance": [1, 2]}, out=tmp_path / "trade.csv")
    with pytest.raises(rtdsl.InputError, match="did you mean `distance`"):
        cart.sweep({"distanse": ["1 km"]})
    assert not os.listdir(tmp_path)


def test_dates_and_bodies_need_no_files(chase, tmp_path):
    sweep = chase.sweep({"meeting": "2030-01-11 to 2030-02-20 by 20 day"}, jobs=1, solutions=tmp_path / "kept")
    assert sweep.values("travelled") == pytest.approx([10 * 86400, 30 * 86400, np.nan], nan_ok=True)
    assert sweep.axes["meeting"][1] == np.datetime64("2030-01-31")
    kept = sorted(rtdsl.read_solution(path).reports["travelled"] for path in (tmp_path / "kept").iterdir())
    assert kept == pytest.approx([10 * 86400, 30 * 86400])


def test_each_noisy_point_gets_a_verdict(drift):
    sweep = drift.sweep({"gate": "8 m, 12 m"}, jobs=1, samples=200)
    assert [found.verdict for found in sweep.points] == ["pass", "pass"]
    assert sweep.objective[0] > sweep.objective[1]
    assert sweep.values("arrival")[0] == np.datetime64("2030-01-01T00:03:20")


def test_ctrl_c_in_a_solve_leaves_no_row_and_resuming_changes_nothing(cart, whole, tmp_path, starts, monkeypatch):
    from rtdsl.solve.stopping import Stopping

    path, record = tmp_path / "trade.csv", Stopping.record

    def interrupt_the_third(budget, iteration):
        if len(starts) == 3 and not budget.interrupted:
            signal.raise_signal(signal.SIGINT)
        record(budget, iteration)

    with monkeypatch.context() as patch:
        patch.setattr(Stopping, "record", interrupt_the_third)
        assert not cart.sweep(GRID, out=path, jobs=1).is_complete
    assert len(rows_of(path)) == 1 + 2
    starts.clear()
    assert cart.sweep(GRID, out=path, jobs=1).is_complete
    assert len(starts) == 4 and all(starts)
    assert path.read_bytes() == whole[1].read_bytes()
    assert os.listdir(tmp_path) == ["trade.csv"]


@pytest.mark.parametrize(
    ("encoding", "delimiter", "mark"), [("utf-8-sig", ";", ","), ("utf-16", "\t", "."), ("cp1252", ",", ".")]
)
def test_a_table_saved_by_a_spreadsheet_resumes(cart, whole, table, starts, encoding, delimiter, mark):
    header, _deleted, *rows = rows_of(table)
    for row in rows:
        row[3] = f"{float(row[3]):.8E}".replace(".", mark)
    with table.open("w", encoding=encoding, newline="") as file:
        csv.writer(file, delimiter=delimiter).writerows([*row, "", ""] for row in [header, *reversed(rows), []])
    sweep = cart.sweep(GRID, out=table, jobs=1)
    assert sweep.objective == pytest.approx(whole[0].objective)
    assert len(starts) == 1
    assert "edited" not in sweep.summary()


def test_an_edited_result_is_solved_again(cart, whole, table, starts):
    table.write_text(table.read_text().replace("12.12121212", "12.1"))
    sweep = cart.sweep(GRID, out=table, jobs=1)
    assert sweep.objective == pytest.approx(whole[0].objective)
    assert len(starts) == 1
    assert sweep.summary().count("had been edited, so it was solved again") == 1 and not sweep.warnings
    assert "edited" not in cart.sweep(GRID, out=table, jobs=1).summary()


def test_more_values_extend_a_table(cart, table, starts):
    assert cart.sweep(GRID | {"distance": "1, 2, 3, 4 km"}, out=table, jobs=1).objective.shape == (4, 2)
    assert len(starts) == 2


@pytest.mark.parametrize(
    ("resume", "message"),
    [
        (lambda m, out: rtdsl.parse(m.text.replace("v' = u", "v' = 2 * u")).sweep(GRID, out=out), "another model"),
        (lambda m, out: m.with_params(n=5).sweep(GRID, out=out), "another model"),
        (lambda m, out: m.sweep(GRID, out=out, seed=1), "other settings"),
        (lambda m, out: m.sweep(GRID | {"duration": "100 s"}, out=out), "points that are not in this sweep"),
    ],
)
def test_another_sweep_leaves_the_table_alone(cart, whole, table, resume, message):
    with pytest.raises(rtdsl.InputError, match=message):
        resume(cart, table)
    assert table.read_bytes() == whole[1].read_bytes()


def rewrite(table, rows):
    with table.open("w", newline="") as file:
        csv.writer(file).writerows(rows)


def test_added_moved_and_recased_columns_are_kept(cart, whole, table, starts):
    header, _deleted, *rows = rows_of(table)
    edited = [["Trade study"], [*map(str.upper, header[::-1]), "notes"], *([*r[::-1], f"on {r[0]}, é"] for r in rows)]
    rewrite(table, [*edited, ["", "", "total"]])
    assert cart.sweep(GRID, out=table, jobs=1).objective == pytest.approx(whole[0].objective)
    assert len(starts) == 1
    title, heading, solved, *kept, total = rows_of(table)
    assert [title, heading, *kept] == edited
    assert (solved[-4:], total[2]) == (["converged", "100", "1", ""], "total")


def test_a_locked_table_loses_no_row(cart, whole, table, starts, monkeypatch):
    """Windows refuses to replace a file that Excel has open."""
    rewrite(table, before := rows_of(table)[:3])
    replace = Path.replace

    def refuse(scratch, target):
        if target.name == table.name:
            raise PermissionError(errno.EACCES, "Permission denied")
        return replace(scratch, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", refuse)
        sweep = cart.sweep(GRID, out=table, jobs=1)
    assert sweep.is_complete and "trade.unsaved.csv" in sweep.warnings[0]
    assert rows_of(table) == before
    starts.clear()
    assert cart.sweep(GRID, out=table, jobs=1).warnings == ()
    assert not starts and len(rows_of(table)) == 7
    assert os.listdir(table.parent) == ["trade.csv"]


def test_a_second_sweep_on_one_table_is_refused(cart, table, monkeypatch):
    rewrite(table, rows_of(table)[:-1])
    solve = point.solve_problem

    def meanwhile(*arguments, **others):
        with pytest.raises(rtdsl.InputError, match="another sweep is writing it"):
            cart.sweep(GRID, out=table, restart=True, jobs=1)
        rewrite(table, [[*row, "note"] for row in rows_of(table)])
        return solve(*arguments, **others)

    monkeypatch.setattr(point, "solve_problem", meanwhile)
    assert cart.sweep(GRID, out=table, jobs=1).status[-1, -1] == "converged"
    assert [row[-1] for row in rows_of(table)] == ["note"] * 6 + [""]


def test_rows_with_the_first_releases_digest_are_adopted(cart, whole, table, starts, monkeypatch):
    first = rows_of(table)[1][-2][1:9]
    monkeypatch.setattr(Study, "_digest", lambda *_: "0123abcd")
    monkeypatch.setattr(Study, "_earlier_digest", lambda _: first)
    assert cart.sweep(GRID, out=table, jobs=1).objective == pytest.approx(whole[0].objective)
    assert not starts and rows_of(table)[1][-2].startswith("s0123abcd-")


def test_a_point_that_runs_out_of_memory_says_so(cart, monkeypatch):
    def fail(*_, **__):
        raise RuntimeError("Error in Function::jacobian: std::bad_alloc")

    monkeypatch.setattr(point, "solve_problem", fail)
    assert cart.sweep({"n": [2]}, jobs=1).points[0].message.startswith("out of memory")


def test_other_contents_are_replaced_only_on_request(cart, table):
    table.write_text(text := "budget,2030\n1,2\n")
    with pytest.raises(rtdsl.InputError, match="--restart"):
        cart.sweep(GRID, out=table)
    assert table.read_text() == text
    cart.sweep({"n": [2]}, out=table, restart=True, jobs=1)
    assert len(rows_of(table)) == 2


def test_text_cannot_become_a_formula(cart, tmp_path):
    cart.sweep({"distance": ["-(1 km)", "+1 km + 1 km", "=1+1"]}, out=tmp_path / "trade.csv", jobs=1)
    assert [row[0] for row in rows_of(tmp_path / "trade.csv")[1:]] == ["'-(1 km)", "'+1 km + 1 km", "'=1+1"]


def test_two_parameters_give_lines_or_contours(whole):
    assert [line.get_label() for line in whole[0].plot("pace").axes[0].lines] == [
        "duration = 100 s",
        "duration = 2 min",
    ]
    panel, colorbar = whole[0].plot(contour=True).axes
    assert (panel.get_xlabel(), colorbar.get_ylabel()) == ("distance [km]", "objective [m^2/s^3]")
