"""Every way of saving a table gives the clean file's rows, or a message with the cause."""

import csv
import gzip
import io
import tracemalloc

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from dremnet.node.common.errors import InputError

from support.tables import read_rows

CLEAN = "site,y,x\nKöln,1.5,-2\nBern,0.25,1200\n"
ROWS = [[1.5, -2.0], [0.25, 1200.0]]
YX = ("y", "x")
seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=100,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "data.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return str(path)

    return save


@pytest.fixture
def read(save):
    return lambda content, columns=YX, **options: list(read_rows(save(content), columns, **options))


SAME_COLUMNS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "runs of spaces": CLEAN.replace(",", "   "),
    "space after commas": CLEAN.replace(",", ", "),
    "tab after commas": CLEAN.replace(",", ",\t"),
    "sep line": "sep=:\n" + CLEAN.replace(",", ":"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "decimal commas between spaces": CLEAN.replace(",", " ").replace(".", ","),
    "quoted decimal commas": 'site,y,x\nKöln,"1,5",-2\nBern,"0,25",1200\n',
    "thousands commas": CLEAN.replace("1200", '"1,200"'),
    "thousands points": "site;y;x\nKöln;1,5;-2\nBern;0,25;1.200\n",
    "thousands spaces": CLEAN.replace("1200", "1\u202f200"),
    "thousands apostrophes": CLEAN.replace("1200", "1'200.0"),
    "unicode minus": CLEAN.replace("-", "−"),
    "fortran exponent": CLEAN.replace("1200", "0.12D+04"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final line end": CLEAN.rstrip(),
    "ctrl-z": CLEAN + "\x1a",
    "gzip": gzip.compress(CLEAN.encode()),
    "gzip members": gzip.compress(CLEAN[:7].encode()) + gzip.compress(CLEAN[7:].encode()),
    "gzip of utf-16": gzip.compress(CLEAN.encode("utf-16")),
    "quotes": '"site","y","x"\n"K,""ö","1.5","-2"\n"Bern","0.25","1200"\n',
    "quotes between spaces": 'site y x\n"Köln am Rhein" 1.5 -2\nBern 0.25 1200\n',
    "line break in a cell": CLEAN.replace("Köln", '"Köln\n\n9,9,9\n"'),
    "inch mark": CLEAN.replace("Köln", '5" pipe'),
    "title": "Regression of y on x\nExported 2024 by me\n\n" + CLEAN,
    "padded title": "Stations,,\n,,\n" + CLEAN,
    "metadata": "Station,12\nLatitude,52.1\n" + CLEAN,
    "group names": ",measured,\n" + CLEAN,
    "units": CLEAN.replace("x\n", "x\n,°C,1/s\n"),
    "comments": "# x, y\n" + CLEAN.replace("x\n", "x\n# x,y,site\n") + "# end\n",
    "header in a comment": "# " + CLEAN.replace(",", " "),
    "repeated header": CLEAN.replace("Bern", "\ufeffSite, Y, X\nBern"),
    "repeated title and units": "Log\nsite,y,x\n,m,s\nA,1.5,-2\nLog\nsite,y,x\n,m,s\nB,.25,1200",
    "no header": CLEAN.split("\n", 1)[1],
    "case and spaces": CLEAN.replace("y,x", " Y ,X\xa0"),
    "empty rows": "\n" + CLEAN.replace("Bern", " \n,,\nBern") + ",,,,\n",
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "names with spaces": "site name  y  x\nKöln  1.5  -2\nBern  0.25  1200\n",
} | {
    encoding: CLEAN.encode(encoding)
    for encoding in (
        *("utf-8-sig", "cp1252", "cp850", "mac-roman"),
        *(f"utf-{bits}{order}" for bits in (16, 32) for order in ("", "-le", "-be")),
    )
}


@pytest.mark.parametrize("form", SAME_COLUMNS)
def test_each_form_reads_like_the_clean_file(read, form):
    if form != "no header":
        assert read(SAME_COLUMNS[form]) == ROWS
    assert read(SAME_COLUMNS[form], [2, "3"]) == ROWS


@pytest.mark.parametrize(
    ("content", "columns", "rows"),
    [
        ("x,y\n1,2\n", YX, [[2, 1]]),
        ("x,y\n1,2\n", ["y", 1, "y"], [[2, 1, 2]]),
        ("T,t\n1,2\n", ["t", "T"], [[2, 1]]),
        ("t,s\ns,m\n1,2\n", ["s"], [[2]]),
        ("cafe\u0301,x\n1,2\n", ["Café"], [[1]]),
        ('"y\n(m)",x\n1,2\n', ["y (m)"], [[1]]),
        ("y\n1,5\n2\n", ["y"], [[1.5], [2]]),
        ("| y | x |\n|---|---|\n| 1 | 2 |\n", YX, [[1, 2]]),
        ("time,1,2\n0.5,7,8\n", ["1", "2"], [[7, 8]]),
        ("time,1,2\n0.5,7,8\n", [2, 3], [[7, 8]]),
        (",0,1\n0,5,6\n", [2, 3], [[5, 6]]),
        ("400,410\n1,2\n", ["410"], [[2]]),
        ("a,2,3\nb,4,5\n", ["2", "3"], [[2, 3], [4, 5]]),
        ("2024-01-01 12:00,5,3\n", [2, 3], [[5, 3]]),
        ("y,x\n", YX, []),
        ("y,x\n", [1, 2], []),
        ("y,x,note\n1,2,new\n3,4\n", YX, [[1, 2], [3, 4]]),
        ("y\tx\n1.234\t2\n0.5\t3\n", YX, [[1.234, 2], [0.5, 3]]),
        ("y;x\n1,234;2\n0,5;1.000\n", YX, [[1.234, 2], [0.5, 1000]]),
        ("y;x;z\n1,234;2;0,5\n", YX, [[1.234, 2]]),
        ("y,x\n1.234,2\n", YX, [[1.234, 2]]),
        ("kind,y,x\nmean,1,2\nmean,3,4\n", YX, [[1, 2], [3, 4]]),
    ],
)
def test_particular_tables(read, content, columns, rows):
    assert read(content, columns) == rows


@pytest.mark.parametrize(
    "row",
    [
        *(f"a,{gap},2,3" for gap in ("", " ", "NA", "n/a", "NaN", "-inf", "1e999", "#DIV/0!", "?")),
        "#N/A,NA,2,3",
        "a,1",
        "a,1,2",
        "Total,1,2,3",
        "#3 pump,1,2,3",
    ],
)
def test_incomplete_rows_are_counted(read, row):
    assert read(f"site,y,x,z\nb,4,5,6\n{row}\nb,4,5,6\n") == [[4, 5], None, [4, 5]]


@pytest.mark.parametrize("first", ["NA,NA", "1,", "1"])
def test_an_incomplete_first_row_is_no_header(read, first):
    assert read(f"{first}\n1,2\n3,4\n", [1, 2]) == [None, [1, 2], [3, 4]]


def test_a_short_row_between_spaces_is_not_shifted(read):
    assert read("y x z\n1 2 3\n4   6\n") == [[1, 2], None]
    assert read('a y x z\n"a b" 1 2 3\n"a b" 4   6 \n"a b" 2 3 4\n') == [[1, 2], None, [2, 3]]


@pytest.mark.parametrize("marker", [-200, -200.0, "-200", "-200,0"])
def test_numeric_markers_match_by_value(read, marker):
    content = "y;x\n-200,0;1\n-200.0;1\n-200;1\n2,5;1\n"
    assert read(content, missing=(marker,)) == [None, None, None, [2.5, 1]]


def test_options_settle_what_detection_cannot(read):
    assert read("y,x\nerr,1\n", missing=("ERR",)) == [None]
    assert read("y;x\n1.234;2\n", decimal=".") == [[1.234, 2]]
    assert read("y;x\n1.234;2\n", decimal=",") == [[1234, 2]]
    assert read("1,5\n2,5\n", [1], decimal=",") == [[1.5], [2.5]]
    assert read("y:x\n1:2\n", delimiter=":") == [[1, 2]]
    assert read("y\tx\n1\t2\n", delimiter="tab") == [[1, 2]]
    assert read("темп,x\n1,2\n".encode("cp1251"), ["темп"], encoding="cp1251") == [[1]]


REFUSED = [
    ("", YX, "is empty"),
    (";;\n\n", YX, "is empty"),
    ("# nothing\n", YX, "only comments"),
    (b"PK\x03\x04....", YX, "xlsx"),
    (bytes(range(256)), YX, "binary"),
    (gzip.compress(CLEAN.encode())[:-6], YX, "truncated"),
    (gzip.compress(CLEAN.encode())[:-8] + bytes(8), YX, "damaged"),
    (CLEAN.encode("utf-16")[:-1], YX, "line 2: .*not a number"),
    ("y,x\n" + "1" * 2**21, YX, "line 2: .*too long"),
    ("Log\nTemp,Hum\nC,%\n1,2\n", ["tmp"], "line 2: .*are 'Temp', 'Hum'. Did you mean 'Temp'"),
    ("темп,x\n1,2\n".encode("cp1251"), ["темп"], "--encoding"),
    ("1,2\n3,4\n", YX, "no header"),
    ("1,2\n3,4\n", ["3"], "no column 3.*1 to 2"),
    ("1,2\n3,4\n", [0], "no column 0"),
    ("y,x\n1,2\n", [" "], "name each column"),
    ("y,y,x\n1,2,3\n", YX, "line 1: more than one column is named 'y'"),
    (CLEAN, ["site"], "line 2: column 'site' holds 'Köln'"),
    (CLEAN, [1], "line 2: column 'site' holds 'Köln'"),
    ("y,x\n1,2\n\nNA,<0.1\n", YX, "line 4: column 'x' holds '<0.1'.*--missing"),
    ("y,x\n0.5,1\n1_0,2\n", YX, "line 3: .*not a number"),
    ("y,x\n10²,2\n", YX, "line 2: .*not a number"),
    ("about 3,4\n1,2\n", [1, 2], "line 1: .*not a number"),
    ("y,x\n1,2\nx,y\n3,4\n", YX, "line 3: .*not a number"),
    ("y;x\n1.234;2\n", YX, "line 2: .*ambiguous.*--decimal"),
    ("y\tx\n1.234\t2\n", YX, "line 2: .*ambiguous"),
    ('y,x\n"1,234",2\n', YX, "line 2: .*ambiguous"),
    ("y;x\n1,5;2\n1.5;2\n", YX, "line 3: .*decimal mark is a comma"),
    ("y,x\n1,5,2,5\n", YX, "line 2: the row has 4 cells"),
    ("y,x\n1,5,2,5\n", [1, 2], "line 2: the row has 4 cells"),
    ("y,x\n1;2\n", YX, "line 2: .*separated by ';'"),
    ("wind speed y\n1 2\n", ["y"], "line 1: the header has 3 words"),
    ('y,x,n\n1,2,"a\n3,4,b\n', YX, "line 2: a quote"),
    ('y,x,n\n1,2,"a\n3,4,b\n5,6,"c"\n', YX, "line 2: a quote"),
]


@pytest.mark.parametrize(("content", "columns", "cause"), REFUSED, ids=[c[2] for c in REFUSED])
def test_refusals_name_the_file_and_the_cause(read, content, columns, cause):
    with pytest.raises(InputError, match=rf"data\.csv.*{cause}"):
        read(content, columns)


@pytest.mark.parametrize("name", ["decimal", "delimiter", "encoding"])
@pytest.mark.parametrize("value", ["nonsense", "", "idna"])
def test_wrong_options_are_named(read, name, value):
    with pytest.raises(InputError, match=f"--{name} .source.{name}"):
        read(CLEAN, **{name: value})


def test_paths_that_are_no_files(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        next(read_rows(str(tmp_path / "absent"), YX))
    with pytest.raises(InputError, match="directory"):
        next(read_rows(str(tmp_path), YX))


def test_memory_does_not_grow_with_the_file(save):
    path = save(gzip.compress(b"y,x,note\n" + (b"1.5,2," + b"n" * 500 + b"\n") * 20_000))
    tracemalloc.start()
    try:
        count = sum(row == [1.5, 2] for row in read_rows(path, YX))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert count == 20_000
    assert peak < 3_000_000


@seeded
@given(
    rows=st.lists(
        st.tuples(
            st.floats(allow_nan=False, allow_infinity=False),
            st.text('a1 ,;|\t"\n.é', max_size=6),
            st.integers(-(10**6), 10**6),
        ),
        min_size=1,
        max_size=5,
    ),
    delimiter=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8", "utf-16", "utf-16-be", "cp1252"]),
)
def test_what_a_csv_writer_saves_is_read_back(read, rows, delimiter, mark, quoting, encoding):
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting)
    writer.writerow(["y", "note", "x"])
    writer.writerows((f"{y:.17e}".replace(".", mark), note, x) for y, note, x in rows)
    assert read(text.getvalue().encode(encoding)) == [[y, x] for y, _, x in rows]


@seeded
@given(
    content=st.binary(max_size=30) | st.text('yx12.,; \t\n"#-NA', max_size=30),
    columns=st.sampled_from([YX, ["y"], [1], ["2", 1]]),
)
def test_any_content_gives_rows_or_a_message(read, content, columns):
    try:
        rows = read(content, columns)
    except InputError as error:
        assert "data.csv" in str(error)
    else:
        assert all(row is None or len(row) == len(columns) for row in rows)
