"""Tables and studies as people save them."""

import json

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qsweep
from qsweep.formats.studies import as_toml, parse_study, read_study
from qsweep.formats.tables.formulas import guarded, unguarded
from qsweep.formats.tables.reader import read_table
from qsweep.formats.text import GuessedEncoding
from qsweep.stores.files import open_result
from qsweep.sweeps.space import Space
from studies import grid, queue, repairman

SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=150)
NAMES = ["think_time", "größe"]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "table.csv"

    def columns(content, known=NAMES):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        table = read_table(path, known)
        return {name: table.numbers(name).tolist() for name in table.columns}

    return columns


@SEEDED
@given(
    rows=st.lists(st.tuples(*[st.integers(-(10**7), 10**7)] * 2), min_size=1, max_size=4),
    style=st.sampled_from([",.", ";,", "\t.", "\t,", ";."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    end=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    header=st.sampled_from([NAMES, [" Think Time ", "GRÖßE"]]),
    title=st.sampled_from([[], ["Run 7, exported on Monday", ""]]),
    is_percent=st.booleans(),
)
def test_any_way_of_saving_reads_the_same(
    read, rows, style, encoding, end, header, title, is_percent
):
    separator, mark = style
    written = "{:.2f} %" if is_percent else "{:.4f}"
    cells = [
        [written.format(each / (100 if is_percent else 1e4)).replace(".", mark) for each in row]
        for row in rows
    ]
    lines = [*title, *map(separator.join, [header, *cells, ["", ""]])]
    expected = dict(zip(NAMES, (np.array(rows).T / 1e4).tolist(), strict=True))
    assert read(end.join(lines).encode(encoding)) == expected


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("größe\n0,5\n2\n", [0.5, 2]),
        ("sep=;\ngröße\n1.234,5\n2.000\n", [1234.5, 2000]),
        ('größe,\n"1,234.5",\n1.250,\n', [1234.5, 1.25]),
        ("Größe (%);\n12,3;\n1 000;\n", [0.123, 10]),
    ],
)
def test_numbers(read, content, expected):
    assert read(content) == {"größe": expected}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("think_time;größe\n2;1.500\n", "row 2, column 'größe': '1.500' may be 1500 or"),
        ("think_time,größe\n1,5,2\n", "row 2, column 3: .* semicolons"),
        ("think_time\n\n3 s\n", "row 3, column 'think_time': '3 s' is not a number"),
        (b"\x81\x8d\x90,x\n1,2\n", "line 1, column 1: .*code page.*QSWEEP_ENCODING"),
        (b"PK\x03\x04 and no more", "not an .xlsx workbook"),
    ],
)
def test_what_is_ambiguous_is_named(read, content, message):
    with pytest.raises(qsweep.StudyError, match=message):
        read(content)


def test_a_code_page_comes_from_known_names_the_user_or_a_stated_guess(read, monkeypatch):
    content = "диск\n1\n".encode("cp1251")
    assert read(content, ["диск"]) == {"диск": [1]}
    with pytest.warns(GuessedEncoding):
        assert read("café\n1\n".encode("cp1252")) == {"café": [1]}
    monkeypatch.setenv("QSWEEP_ENCODING", "cp1251")
    assert read(content) == {"диск": [1]}
    with pytest.raises(qsweep.StudyError, match="may be 'nn' or 'NN'"):
        read("Nn\n1\n", ["nn", "NN"])


@pytest.mark.parametrize(
    ("name", "page"),
    [
        ("数据库", "gbk"),
        ("磁盘", "gbk"),
        ("диск", "cp1251"),
        ("処理時間", "cp932"),
        ("maße", "cp1252"),
    ],
)
def test_a_code_page_is_detected(read, name, page):
    with pytest.warns(GuessedEncoding):
        assert read(f"{name}\n1\n".encode(page)) == {name: [1]}


def test_remarks_are_skipped_but_a_misspelt_or_numeric_column_is_not(tmp_path):
    path = tmp_path / "points.csv"
    study = queue(sweep={"table": str(path)})
    path.write_text("rate,notes\n0.5,quiet day\n0.75,\n")
    with pytest.warns(UserWarning, match="'notes' is taken for remarks"):
        assert qsweep.sweep(study)["response_time"].values.ravel() == pytest.approx([2, 4])
    for text in ("rate,cost\n0.5,3\n", "rat\nhigh\n"):
        path.write_text(text)
        with pytest.raises(qsweep.StudyError, match="unknown parameter"):
            qsweep.sweep(study)


def test_an_empty_name_is_called_that():
    with pytest.raises(qsweep.StudyError, match="stations: one of them has an empty name"):
        qsweep.solve(queue() | {"stations": {"": {"service_time": 1}}})
    with pytest.raises(qsweep.StudyError, match="row 2, column 'station': the name is empty"):
        qsweep.from_measurements({"station": ["cpu", ""], "usage": [1, 2]}, population=2)


@SEEDED
@given(st.text('think_time,;\t\n"1.5%=-e ', max_size=30).map(str.encode) | st.binary(max_size=30))
@pytest.mark.filterwarnings("ignore::qsweep.formats.text.GuessedEncoding")
def test_any_bytes_are_read_or_refused(read, content):
    for reader in (read, lambda each: read_study(parse_study(each))):
        try:
            assert reader(content) is not None
        except qsweep.StudyError as error:
            assert error.problem


def test_workbooks_serve_as_points_and_as_measurements(tmp_path):
    def saved(*rows):
        book = openpyxl.Workbook()
        book.active.append(["Notes"])
        sheet = book.create_sheet()
        for row in (["Capacity plan"], [], *rows):
            sheet.append(row)
        book.save(tmp_path / "a.xlsx")
        return tmp_path / "a.xlsx"

    space = Space(read_study(repairman(sweep={"table": saved(["Work", "users"], [1.234, "7"])})))
    assert {name: each.tolist() for name, each in space.axes[0].values(0, 1).items()} == {
        "work": [1.234],
        "users": [7],
    }
    study = qsweep.from_measurements(
        saved(["Station", "Utilization"], ["cpu", "85%"], ["disk", 0.4]), 3
    )
    assert study.classes["jobs"].demands == {"cpu": 0.85, "disk": 0.4}
    with pytest.raises(qsweep.StudyError, match=r"row 5, column 'station': .*summary"):
        qsweep.from_measurements(saved(["station", "usage"], ["cpu", 1], ["Total", 1]), 3)


def test_a_large_plain_table_reads_like_a_small_one(tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_text("work,users\n0.1,2\n1.234,3\n")
    study = read_study(repairman(sweep={"table": tmp_path / "a.csv"}))
    small = Space(study).axes[0].values(0, 2)
    monkeypatch.setattr("qsweep.formats.tables.points._LARGE_BYTES", 0)
    monkeypatch.delattr("qsweep.formats.tables.points.read_table")
    np.testing.assert_equal(Space(study).axes[0].values(0, 2), small)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_studies_in_any_encoding(encoding):
    study = read_study(repairman(title="负载"))
    for text in (as_toml(study), json.dumps(repairman(title="负载"), indent=1, ensure_ascii=False)):
        assert read_study(parse_study(text.replace("\n", "\r\n").encode(encoding))) == study


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("a = 0,5", "with a point"),
        ("a = \u201cb\u201d", "straight"),
        ("größe = 1", "around a name"),
        ("a = 2 * b", "expression"),
    ],
)
def test_slips_in_toml_are_named(line, advice):
    with pytest.raises(qsweep.StudyError, match=f"line 2, column .*{advice}"):
        parse_study(f"[parameters]\n{line}\n".encode())


@SEEDED
@given(st.text("=+-@' ;\ta", max_size=6))
def test_a_guarded_name_is_no_formula_and_comes_back(name):
    assert not guarded(name).lstrip(" ").startswith(tuple("=+-@"))
    assert unguarded(guarded(name)) == name


def test_names_in_any_script_and_formulas_survive_csv(tmp_path):
    study = queue(parameters={"दर": 0.5, "วิธี": "ps", "rate": "दर"}, sweep=grid(दर=[0.2, 0.5]))
    study["stations"] = {"=磁盘;@x": {"service_time": 1, "discipline": "$วิธี"}}
    study["classes"]["jobs"]["visits"] = {"=磁盘;@x": 1}
    result = qsweep.sweep(study, tmp_path / "a.csv")
    assert result["response_time"].sel(दर=0.5).item() == 2
    assert ";@" not in (tmp_path / "a.csv").read_text("utf-8")
    assert open_result(tmp_path / "a.csv").equals(result)
