import json
import re

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from rtdsl.astro.bodies import horizons, spice
from rtdsl.astro.epochs import parse_date
from rtdsl.astro.track import Track
from rtdsl.errors import InputError

DAY, FIRST = 86400.0, parse_date("2031-01-01")
ROWS = FIRST + 5 * DAY * np.arange(12)
BETWEEN = np.linspace(ROWS[0] + 100, ROWS[-1], 97)


def mars(epochs, axes="ecliptic", centre="sun"):
    return spice("4", axes, centre).states(epochs)


@pytest.fixture
def read(tmp_path):
    def read(text, axes="ecliptic", centre="sun"):
        path = tmp_path / "table.txt"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return horizons(path, axes, centre)

    return read


@pytest.fixture(scope="module")
def texts(table_text):
    return {layout: table_text(ROWS, mars(ROWS) / 1e3, layout) for layout in ("labelled", "plain", "csv")}


def assert_is_mars(body, axes="ecliptic", centre="sun"):
    misses = np.abs(Track.fit(body, BETWEEN[0], BETWEEN[-1]).states(BETWEEN) - mars(BETWEEN, axes, centre))
    assert misses[:, :3].max() < 100
    assert misses[:, 3:].max() < 1e-3


@pytest.mark.parametrize("layout", ["labelled", "plain", "csv"])
@pytest.mark.parametrize("units", ["KM-S", "KM-D", "AU-D"])
def test_layouts_and_units(read, table_text, layout, units):
    body = read(table_text(ROWS, mars(ROWS) / 1e3, layout, units))
    assert_is_mars(body)
    assert body.notes == ()
    assert body.mu == pytest.approx(42828.375816e9)


@pytest.mark.parametrize(
    ("frame", "axes"),
    [
        ("ICRF", "equatorial"),
        ("Ecliptic of J2000.0", "ecliptic"),
        ("ICRF/J2000.0\nCoordinate systm: Earth Mean Equator and Equinox of Reference Epoch", "equatorial"),
        ("ICRF/J2000.0\nCoordinate systm: Ecliptic and Mean Equinox of Reference Epoch", "ecliptic"),
    ],
)
@pytest.mark.parametrize("model", [("ecliptic", "sun"), ("equatorial", "earth")])
def test_axes_and_centre_become_the_models(read, table_text, frame, axes, model):
    text = table_text(ROWS, mars(ROWS, axes, "ssb") / 1e3, frame=frame, centre="Solar System Barycenter (0)")
    assert_is_mars(read(text, *model), *model)


@pytest.mark.parametrize("layout", ["labelled", "csv"])
@pytest.mark.parametrize(("scale", "ours"), [("UT", "UTC"), ("TT", "TT")])
def test_time_scales(read, table_text, layout, scale, ours):
    epochs = np.array([parse_date(f"{np.datetime64('2031-01-01') + 5 * k} {ours}") for k in range(12)])
    assert_is_mars(read(table_text(ROWS, mars(epochs) / 1e3, layout, scale=scale)))


def test_a_table_in_ut_may_give_its_own_offset(read, table_text):
    states = mars(ROWS + 75.5) / 1e3
    assert_is_mars(read(table_text(ROWS, states, scale="UT").replace(" UTC ", " UTC [del_T=     75.500000 s]")))
    with pytest.raises(InputError, match="20: delta-T = 1E29 is too large"):
        read(table_text(ROWS, states, scale="UT").replace(" UTC ", " UTC [del_T= 1E29 s]"))
    csv = table_text(ROWS, states, "csv", scale="UT")
    assert_is_mars(read(csv.replace("(UT ),", "(UT ), delta-T,").replace(":00.0000,", ":00.0000,   75.500000,")))


def test_a_centre_outside_de440_serves_a_model_about_it(read, table_text):
    text = table_text(ROWS, mars(ROWS) / 1e3, centre="99942 Apophis (2004 MN4)")
    assert_is_mars(read(text, centre="apophis"))
    with pytest.raises(InputError, match=r"table.txt:5: the table is centred on Apophis and the model on sun"):
        read(text)


def cells(text, join):
    return "\n".join(join([cell.strip() for cell in line.split(",")]) for line in text.split("\n"))


SAVED = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "cp1252": lambda text: text.replace("+-", "±").encode("cp1252"),
    "old mac": lambda text: text.replace("\n", "\r"),
    "blank lines": lambda text: text.replace("\n", " \n\n"),
    "pasted": lambda text: text.replace("-", "−").replace(" ", "\u00a0"),
    "tabs": lambda text: re.sub("  +", "\t", text),
    "no footer": lambda text: text[: text.index("$$EOE") + 5],
    "json": lambda text: json.dumps({"signature": {"version": "1.2"}, "result": text}),
}
SPREADSHEET = {
    "padded": lambda text: cells(text, lambda row: ",".join(row + [""] * (12 - len(row)))),
    "a column of notes": lambda text: cells(text, lambda row: ",".join([*filter(None, row), "note"])),
    "quoted": lambda text: cells(text, lambda row: ",".join(f'"{cell}"' for cell in row)),
    "tab-separated": lambda text: cells(text, "\t".join),
    "decimal commas": lambda text: re.sub(r"(?<!2000)(?<=\d)\.(?=\d)", ",", cells(text, ";".join)),
    "short dates": lambda text: text.replace(".500000000", ".5"),
}


@pytest.mark.parametrize(
    ("layout", "form"),
    [
        *((layout, form) for layout in ("labelled", "plain", "csv") for form in SAVED),
        *(("csv", f) for f in SPREADSHEET),
    ],
)
def test_files_as_people_save_them(read, texts, layout, form):
    saved = (SAVED | SPREADSHEET)[form](texts[layout])
    assert_array_equal(read(saved).states(BETWEEN), read(texts[layout]).states(BETWEEN))


@pytest.mark.parametrize(
    ("layout", "old", "new", "message"),
    [
        ("labelled", r"\$\$SOE", "", "1: this is not a Horizons table"),
        ("labelled", r"(?s)\$\$EOE.*", "", "67: the table is cut short"),
        ("labelled", r"(?s)(.*)", r"\1\1", "89: a second table"),
        ("labelled", r"(?s)SOE.*\$\$EOE", "SOE\n$$EOE", "19: the table has no rows"),
        ("labelled", "Output units", "Units", "19: no 'Output units' line"),
        ("labelled", "KM-S", "M-S", "9: the units 'M-S'"),
        ("labelled", "Ecliptic of J2000.0", "FK4/B1950", "12: the axes 'FK4/B1950'"),
        (
            "labelled",
            "Ecliptic of J2000.0",
            "ICRF\nCoordinate systm: Body Mean Equator and Node of Date",
            "12: the axes",
        ),
        ("labelled", "cartesian states", "osculating elements", "10: this is not a table of states"),
        ("labelled", "GEOMETRIC", "LT CORRECTED", "10: these states are corrected for light time"),
        ("labelled", "BODY CENTER", "Mauna Kea", "6: the table is centred on the site"),
        ("labelled", "   VX    VY    VZ", "", "19: the table has no VX, VY, VZ"),
        ("labelled", r" VY=.{22}", "", "20: the state at this date has no VY"),
        ("labelled", r"Y =.{22}", "Y = n.a.", "21: Y should be a number, but it is 'N.A.'"),
        ("labelled", r"(Y =.{9})", r"\1 ", "21: '.*' belongs to no label"),
        ("labelled", r"2462872.5.*\n", "", "24: a second X for the date on line 20"),
        ("labelled", "0000 TDB", "0000 UTC", "20: this date is in UTC, but the header says TDB"),
        ("labelled", "2462867.5", "2462868.5", "20: the Julian date 2462868.500000000 is not"),
        ("plain", r"\n .{22}(?= .*E)", "\n", "20: this date has 8 values, but the header names 9"),
        ("csv", r"(2462867.5.*\n)(.*\n)", r"\2\1", "18: this date is not after the one on line 17"),
        ("csv", "2462867.5", "2462867,5", "17: this row has 12 values, but the header names 11"),
        ("csv", "JDTDB.*", "", "17: no line names the columns"),
        ("csv", r"E\+08", "E+999", "17: X = .* is too large"),
    ],
)
def test_faults_name_their_line(read, texts, layout, old, new, message):
    with pytest.raises(InputError, match=f"table.txt:{message}"):
        read(re.sub(old, new, texts[layout], count=1))


def test_a_table_must_cover_the_mission(read, texts):
    with pytest.raises(
        InputError, match=r"table.txt covers 2031-01-01 to 2031-02-25, but the mission needs 2030-12-31"
    ):
        read(texts["csv"]).require(FIRST - DAY, FIRST + DAY)


def test_a_coarse_table_warns_of_its_error_and_keeps_its_rows(read, table_text):
    rows, dense = FIRST + 100 * DAY * np.arange(9), FIRST + DAY * np.arange(800)
    body = read(table_text(rows, mars(rows) / 1e3))
    track = Track.fit(body, rows[0], rows[-1])
    [said] = re.findall(r"table.txt:\d+: .* off by (\S+) km", body.notes[0])
    assert 0.5 < float(said) * 1e3 / np.linalg.norm((track.states(dense) - mars(dense))[:, :3], axis=1).max() < 2
    assert_allclose(track.states(rows), mars(rows), rtol=0, atol=30)


@settings(
    max_examples=200, derandomize=True, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture]
)
@given(
    layout=st.sampled_from(["labelled", "plain", "csv"]),
    edits=st.lists(st.tuples(st.floats(0, 1), st.integers(0, 40), st.text("09.,;=-E \n\t$(é", max_size=4)), max_size=3),
)
def test_any_edit_gives_a_body_or_an_error_with_a_line(read, texts, layout, edits):
    text = texts[layout]
    for share, length, inserted in edits:
        at = int(share * len(text))
        text = text[:at] + inserted + text[at + length :]
    try:
        assert np.isfinite(read(text).states(BETWEEN)).all()
    except InputError as error:
        assert re.search(r"table\.txt:\d+: ", str(error))


@pytest.mark.parametrize("count", [2, 3, 4])
@pytest.mark.parametrize("step", [1, 10, 60, 150])
def test_a_table_of_few_rows_warns_only_if_it_is_coarse(read, table_text, count, step):
    rows = FIRST + step * DAY * np.arange(count)
    dense, body = np.linspace(rows[0], rows[-1], 200), read(table_text(rows, mars(rows) / 1e3))
    error = np.linalg.norm((body.states(dense) - mars(dense))[:, :3], axis=1).max()
    if body.notes:
        assert 0.3 < float(re.findall(r"off by (\S+) km", body.notes[0])[0]) * 1e3 / error < 30
    assert bool(body.notes) == (error > 2e5) or 2e4 < error < 4e5


@pytest.mark.parametrize(("style", "said"), [(".2E", "only 3 digits"), (".5G", "only 5 digits"), (".10G", None)])
def test_a_table_that_has_lost_digits_says_so(read, texts, style, said):
    body = read(re.sub(r"-?\d\.\d{15}E[-+]\d\d", lambda number: format(float(number[0]), style), texts["csv"]))
    assert [said in note for note in body.notes] == ([True] if said else [])


def test_an_old_table_in_a_bodys_equator_is_refused_for_its_axes(read, texts):
    text = re.sub("Reference frame.*", "Coordinate systm: Body Mean Equator and Node of Date", texts["labelled"])
    with pytest.raises(InputError, match="the axes 'Body Mean Equator and Node of Date' cannot be used"):
        read(text)


@pytest.mark.parametrize(("line", "centre"), [("(2012 EC)", "2012 ec"), ("99942 Apophis (2004 MN4)", "2004 mn4")])
def test_a_table_may_be_centred_on_a_provisional_name(read, table_text, line, centre):
    body = read(table_text(ROWS, mars(ROWS) / 1e3, centre=line), centre=centre)
    assert_allclose(body.states(ROWS), mars(ROWS))
