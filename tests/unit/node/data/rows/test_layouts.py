"""Files as loggers, weather services and other programs write them."""

import json
import subprocess
import sys
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dremnet.node.common.errors import InputError
from dremnet.node.data.rows.table import PlainRows

from support.tables import SAMPLES, read_rows, reader_of

ROWS = [[1, 3.1], [2, 4.9], [3, 7.2], [4, 8.8], [5, 11.1], [6, 12.9]]
NAMES = ["load", "strain"]
FRAME = pd.DataFrame(ROWS, columns=NAMES)
seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


@pytest.fixture
def save(tmp_path):
    def save(content):
        (tmp_path / "data").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "data"

    return save


def caveats(path, columns, **options):
    with reader_of(path, columns, **options) as reader:
        reader.take(10**6)
        return [caveat.text for caveat in reader.description().caveats]


@pytest.mark.parametrize(
    ("name", "choices", "options"),
    [
        ("row-names.csv", [NAMES, [3, 4]], {}),
        ("two-header-rows.csv", [NAMES, ["Last", "Dehnung"], [3, 4]], {}),
        ("preamble-by-number.lvm", [NAMES, ["2", "3"], ["load", 3]], {}),
        ("wide-preamble.epw", [["5", "6"]], {}),
        ("numeric-first-line.txt", [["3", "4"]], {"skip": 1}),
        ("serial-in-name-a.csv", [["Load", "Strain"], [2, 3]], {}),
        ("records.json", [NAMES, [1, 2]], {}),
        ("records.jsonl", [NAMES], {}),
        ("labelled-values.txt", [NAMES], {}),
        ("category.csv", [NAMES], {}),
    ],
)
def test_samples_give_one_table_by_name_and_by_number(name, choices, options):
    for columns in choices:
        assert list(read_rows(SAMPLES / name, columns, **options)) == ROWS
        assert caveats(SAMPLES / name, columns, **options) == []


@pytest.mark.parametrize(
    ("content", "columns", "caveat"),
    [
        ((SAMPLES / "sentinel-99.txt").read_text(), NAMES, "--missing strain=99."),
        ((SAMPLES / "numeric-first-line.txt").read_text(), [3, 4], "give --skip 1."),
        ("a b\n1 -7999\n2 5\n3 6\n4 -7999\n5 7\n", [1, 2], "--missing 2=-7999."),
        (
            "a\n" + "999\n" * 3 + "".join(f"{i}\n" for i in range(360)),
            ["a"],
            "holds 999 in 3 cells",
        ),
        ("a\n" + "99.0\n" * 3, ["a"], "holds 99 in 3 cells"),
        ("t,a,b\nGain,2,2\n0,1,2\n1,3,4\n", ["a", "b"], "Line 2 begins with a word"),
        ("lat,lon\n52,13\na,b\n1,2\n3,4\n", [1, 2], "Line 2 looks like a row"),
        ("a b\n1 5 6\n2 7 8\n", ["a", "b"], "R's row names"),
        ("a,b,\n1,5,6.5\n2,7,8\n", ["a", "b"], "last column has no name"),
        ('"a","b"\n"1",5,\n"2",7,\n', ["a", "b"], "empty cell beyond the header"),
        ("a,b\n1,2\n3,4\nc,a,b\n" + "9,5,6\n" * 9, ["a", "b"], "2 lines from line 2 on"),
        ("a,b\n1,2\n3,4\na,b,c\n" + "5,6,9\n" * 9, [1, 2], "2 lines from line 2 on"),
        ("a,b\n" + "OFF,OFF\n" * 7 + "1,2\n3,4\n", ["a", "b"], "7 lines from line 2 on"),
        ("a,b\n0,2\n", ["log(a)"], "no value 1 time,"),
    ],
)
def test_doubts_become_caveats(save, content, columns, caveat):
    (found,) = caveats(save(content), columns)
    assert caveat in found


@pytest.mark.parametrize("draw", ["normal", "lognormal", "poisson", "exponential", "logistic"])
def test_ordinary_columns_bring_no_caveat(save, draw):
    values = getattr(np.random.default_rng(1), draw)(size=(500, 6)).round(1)
    content = "a,b,c,d,e,f,g\n" + "".join(
        f"{','.join(map(str, r))},{int(r[0] > 1)}\n" for r in values
    )
    assert caveats(save(content), list("abcdefg")) == []


def test_row_names_shift_the_header_though_each_line_ends_in_a_delimiter(save):
    content = (SAMPLES / "row-names.csv").read_text().replace("\n", ",\n")
    for form in (content, content.replace('"', "")):
        assert list(read_rows(save(form), NAMES)) == ROWS


def test_a_station_may_be_called_as_the_marker_of_another_column(save):
    path = save("id,y\n" + "99,1\nM,2\n7,99\n7,M\n" * 9000)
    with reader_of(path, ["y"], by="id", missing=["y=99", "y=M"]) as reader:
        reader.take(10**6)
        assert list(reader.stage.groups) == ["99", "M", "7"]


def test_a_lag_over_dates_that_do_not_rise_brings_a_caveat(save):
    path = save(
        "id,t,y\n" + "".join(f"{id},2024-03-0{day},{day}\n" for day in "123" for id in "ab")
    )
    (caveat,) = caveats(path, ["t", "lag(y,1)", "y"])
    assert caveat.startswith("In column 't', 3 rows have the same time as another row")
    assert caveats(path, ["t", "lag(y,1)", "y"], by="id", group="a") == []
    assert caveats(path, ["t", "y"]) == []


def test_an_option_for_dates_that_meets_none_brings_a_caveat(save):
    (caveat,) = caveats(save("t,y\n1709596800,1\n1709596860,2\n"), ["t", "y"], time_unit="hour")
    assert caveat.startswith("--time-unit (source.time_unit in a scenario) has no effect")


def test_a_marker_may_be_for_one_column():
    path, columns = SAMPLES / "marker-per-column.txt", ["bearing", "height"]
    rows = list(filter(None, read_rows(path, columns, missing=["height=99", "bearing=999"])))
    assert np.polyfit(*np.transpose(rows), 1) == pytest.approx([0.00861498, 0.66947581], rel=1e-6)
    assert "hieght=99 names no column" in "".join(caveats(path, columns, missing=["hieght=99"]))


@pytest.mark.parametrize(
    ("content", "columns", "cause"),
    [
        ((SAMPLES / "category.csv").read_text(), ["station"], "--by"),
        ((SAMPLES / "two-header-rows.csv").read_text(), ["site"], "never guessed.*--date-format"),
        ("a,b\n1,2\nb,a\n3,4\n", ["a", "b"], "another header.*--skip 2"),
        ("Delta,1\n0,5\n1,6\n", [1, 2], "--skip 1"),
        ("a\n1\n2024-05-01\n", ["a"], "not a number"),
        ("a,b\n1,2\n4.9 kN,3\n", ["a"], r"not a number\.$"),
        ("PM10,Time\n1,2\n", ["PM1"], "no column"),
        ("PM10,Time\n1,2\n", ["T"], "no column"),
        ("Load (a),Load (b)\n1,2\n", ["Load"], "more than one column begins with"),
        ('[{"a": 1}, {"a": 2}', ["a"], "not whole JSON"),
        ('{"a": 1}\n{"a": 2\n{"a": 3}\n', ["a"], "line 3: this is not whole JSON"),
        ("a: 1\nb: 2\na: 3\nb: 4\n", ["a", "b"], "a line of its own"),
        ("a: 1 b: 2\na: 1 b: 2\na: 3 b: 4 a: 5 b: 6\n", ["a"], "line 3: this is not one set"),
        (b"CDF\x01\0\0\0\x02\0\0\0\x0a\x01\x93\x02", ["a"], "binary data"),
        (b"PAR1\x15 and no more", ["a"], "Parquet file cannot be read"),
        ("<!DOCTYPE html>\n<p>404</p>", ["a"], "an HTML page"),
    ],
)
def test_refusals_never_advise_a_marker_for_what_is_none(save, content, columns, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        list(read_rows(save(content), columns))
    assert "--missing" not in str(refusal.value)


@pytest.mark.parametrize(
    "content",
    [
        *(FRAME.to_json(orient=o) for o in ("records", "columns", "index", "split", "table")),
        FRAME.to_json(orient="records", indent=2),
        json.dumps({"place": [52, 13], "hourly": FRAME.to_dict("list")}, indent=1),
        json.dumps([NAMES, *ROWS]),
        f"```json\n{FRAME.to_json(orient='records')}\n```",
        "// rig 7\n" + FRAME.to_json(orient="records", lines=True) + "# end\n",
        '{"rig": 7}\n' + FRAME.to_csv(),
    ],
)
def test_shapes_of_json(save, content):
    assert list(read_rows(save(content), NAMES)) == ROWS


@pytest.mark.parametrize("skip", [1, 30_000])
@pytest.mark.parametrize("top", ["booting", '{"rig": 7}', "<?xml?>"])
def test_skipped_lines_have_no_say_in_the_format(save, top, skip):
    for table in (FRAME.to_json(orient="records", lines=True), FRAME.to_csv()):
        assert list(read_rows(save(f"{top}\n" * skip + table), NAMES, skip=skip)) == ROWS
    with pytest.raises(InputError, match=f"line {skip + 2}: this is not whole JSON"):
        list(read_rows(save(f"{top}\n" * skip + '{"a": 1}\n{"a": ?}\n'), ["a"], skip=skip))


def test_json_longer_than_a_block(save):
    records = [{"a": i, "b": {"c": i / 8}, "note": 'x "]}\n'} for i in range(4000)]
    records[7]["a"] = None
    expected = [[i, i / 8] if i != 7 else None for i in range(4000)]
    assert list(read_rows(save(json.dumps(records)), ["a", "b.c"])) == expected


def test_workbooks(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "rig.xlsx"
    book.active.append(["Description"])
    sheet = book.create_sheet("Run 2")
    for row in [["Rig 7"], [], [None, "when", *NAMES], [None, None, "kN", "mm"]]:
        sheet.append(row)
    for day, row in enumerate(ROWS, 2):
        sheet.append([None, datetime(1970, 1, day, 12), *row])
    book.save(path)
    for columns in (NAMES, [3, 4]):
        assert list(read_rows(path, columns, sheet="run 2")) == ROWS
    assert next(read_rows(path, ["when"], sheet="2")) == [1.5]
    with pytest.raises(InputError, match="give --sheet 'Run 2'"):
        next(read_rows(path, NAMES))
    with pytest.raises(InputError, match="The sheets are 'Sheet', 'Run 2'"):
        next(read_rows(path, NAMES, sheet="Run 3"))


def test_parquet(tmp_path):
    frame = pd.DataFrame({"a": np.float32([0.1, np.nan]), "b": [[1], []], "n": ['x\n"', None]})
    frame["t"] = pd.to_datetime(["1970-01-02T01:00+01:00"] * 2)
    frame.to_parquet(tmp_path / "data")
    assert list(read_rows(tmp_path / "data", ["a", "t"])) == [[float(np.float32(0.1)), 1], None]
    with pytest.raises(InputError, match="no lines for --skip"):
        next(read_rows(tmp_path / "data", [1], skip=1))


def test_text_loads_no_library_of_another_format():
    script = (
        "import sys; from dremnet.node.data.rows.reader import RowReader\n"
        "from dremnet.node.protocol.data_settings import Request\n"
        "assert len(RowReader(sys.argv[1], Request(['load'])).take(9)) == 6\n"
        "assert not {'pyarrow', 'python_calamine', 'pandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, SAMPLES / "records.json"], check=True)


tables = st.lists(
    st.lists(st.integers(-99_999, 99_999).map(lambda n: n / 16), min_size=3, max_size=3),
    min_size=3,
    max_size=8,
)
PREAMBLE = ["Rig log", "Serial|417", "Place|Yard|-|XX|7.5|3.25", "Date|2031/05/01||", "", "# 1|2|3"]


@seeded
@given(
    rows=tables,
    preamble=st.lists(st.sampled_from(PREAMBLE), max_size=5),
    below=st.lists(
        st.sampled_from(["|kN|mm|°C", "00417|Unit|kN|%", "Tag|Last|Weg|Grad"]), max_size=2
    ),
    first=st.sampled_from(["2031-05-01T00:0{}", "{}", "north"]),
    delimiter=st.sampled_from(",;\t"),
    padding=st.sampled_from(["", "|", "|||"]),
)
def test_random_tables_under_random_preambles(
    save, rows, preamble, below, first, delimiter, padding
):
    body = ["|".join([first.format(i), *(f"{v:.4f}" for v in row)]) for i, row in enumerate(rows)]
    lines = [line + padding for line in [*preamble, "t|a|b|c", *below, *body]]
    path = save("\n".join(lines).replace("|", delimiter))
    assert list(read_rows(path, ["a", "b", "c"])) == rows == list(read_rows(path, [2, 3, 4]))


WRITERS = {
    "json": lambda frame, path: frame.to_json(path, orient="records"),
    "json lines": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "row names": lambda frame, path: frame.rename(index=lambda i: str(i + 1)).to_csv(
        path, index_label=False, quoting=2
    ),
    "aligned": lambda frame, path: frame.to_string(path, index=False),
    "labelled": lambda frame, path: path.write_text(
        "".join(f"A: {a} V, b={b}%\tC:{c}\n" for a, b, c in frame.values)
    ),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "workbook": lambda frame, path: frame.to_excel(path),
}


@pytest.mark.parametrize("layout", WRITERS)
@settings(seeded, max_examples=12)
@given(rows=tables)
def test_random_tables_in_each_format(tmp_path, layout, rows):
    WRITERS[layout](pd.DataFrame(rows, columns=list("abc")), tmp_path / "data.xlsx")
    assert list(read_rows(tmp_path / "data.xlsx", list("abc"))) == rows


@pytest.mark.parametrize("layout", ["json", "parquet", "workbook"])
@pytest.mark.parametrize("decimal", [None, ","])
def test_a_stored_number_is_never_taken_for_thousands(tmp_path, layout, decimal):
    frame = pd.DataFrame({"note": ["1,5", "2,5"], "a": [1.234, -20.125]})
    WRITERS[layout](frame, path := tmp_path / "data.xlsx")
    assert list(read_rows(path, ["a"], decimal=decimal)) == [[1.234], [-20.125]]
    assert list(read_rows(path, ["note"], decimal=decimal)) == [[1.5], [2.5]]


def test_values_below_a_limit_are_no_row_of_units(save):
    with pytest.raises(InputError, match=r"line 2: column 'a' holds '<0\.1'"):
        list(read_rows(save("a,b\n<0.1,<0.2\n3,4\n5,6\n"), ["a", "b"]))


CELLS = ["1", "-2.5", "3,5", "1e3", "NA", "", " ", "nan", "inf", "99", '"4"', "1_0", "#", "Total"]


@settings(seeded, max_examples=150)
@given(
    rows=st.lists(
        st.lists(st.sampled_from(CELLS[:2] * 8 + CELLS), min_size=3, max_size=4), max_size=4
    ),
    delimiter=st.sampled_from(",;\t "),
)
def test_the_fast_parser_agrees_with_the_careful_one(save, rows, delimiter):
    path = save("\n".join(map(delimiter.join, [list("abc"), list("123"), *rows])))

    def outcome():
        try:
            return list(read_rows(path, ["b", "c"], missing=["b=99"]))
        except InputError as error:
            return str(error)

    fast = outcome()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(PlainRows, "read", lambda *_: None)
        assert outcome() == fast


@pytest.mark.parametrize("label", ["", "NA", "-", '"a,NA,b"'])
def test_a_label_may_be_spelt_as_the_missing_values_of_its_file(save, label):
    gaps = f"1,,{label}\n1,-,{label}\n"
    path = save("x,y,k\n" + gaps + f"1,2,{label}\n3,4,other\n" * 20_000)
    rows = list(read_rows(path, ["x", "y"], where=["k=" + label.strip('"')]))
    assert rows == [None, None, *[[1, 2]] * 20_000]


def test_the_lines_of_a_quoted_cell_are_no_rows_wherever_a_piece_ends(save, monkeypatch):
    monkeypatch.setattr("dremnet.node.data.tables.lines._PIECE_CHARS", 100)
    for above in range(1, 60):
        path = save("x,y,note\n" + "1,2,a\n" * above + '1,2,"b\n9,9,c\n9,9,d"\n1,2,a\n')
        assert list(read_rows(path, ["x", "y"])) == [[1, 2]] * (above + 2)
