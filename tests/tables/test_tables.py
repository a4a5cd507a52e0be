"""Every ordinary way of saving a table gives the clean file's numbers, or a message that names the cause."""

import csv
import datetime
import io
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import polyopt as po
from polyopt.tables import cells as limits

REACTOR = po.models.mma()
CLEAN = pd.DataFrame(
    {"t": [0.0, 10, 25], "T": [343.15, 343.15, 338.65], "X": [0, 0.125, 0.29], "Mw": [np.nan, 1234.5, 41.25]}
)
TEXT = "t,T,X,Mw\n0,343.15,0,\n10,343.15,0.125,1234.5\n25,338.65,0.29,41.25\n"


def read(folder, content, process=REACTOR, **options):
    (folder / "run.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return po.read_table(folder / "run.csv", process, **options)


def assert_clean(table):
    pd.testing.assert_frame_equal(table[list(CLEAN)].reset_index(drop=True), CLEAN, rtol=1e-12)
    assert set(table) == set(CLEAN)


def workbook(**rows_by_sheet):
    book, content = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in rows_by_sheet.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        for cell in sheet["C"] if title == "shares" else ():
            cell.number_format = "0.0%"
    book.save(content)
    return content.getvalue()


def timed(*stamps):
    return CLEAN.assign(t=stamps).to_csv(index=False)


ROWS = [list(CLEAN), *CLEAN.astype(object).where(CLEAN.notna(), None).to_numpy().tolist()]
FORMS = {
    "utf-8 with a mark": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": TEXT.encode("utf-16-be"),
    "old Mac line ends": TEXT.replace("\n", "\r"),
    "semicolons": TEXT.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "a stated separator": "sep=|\n" + TEXT.replace(",", "|"),
    "thousands": TEXT.replace("1234.5", '"1,234.5"'),
    "titles, remarks and empty rows": "Lab 3\nOperator:,Bo,Date:,2026-03-04\n\n" + TEXT + ",,,\nExported by LIMS\n",
    "spaces and case": TEXT.replace("t,T,X,Mw", " Time , T,x ,MW\xa0"),
    "a historian's flag": TEXT.replace("0,\n", "0,Bad Input\n"),
    "pandas' index": CLEAN.to_csv(),
    "units in the headers": b"T [S],T (\xb0C),X [%],Mw / g/mol\n0,70,0,\n600,70,12.5,1234500\n1500,65.5,29 %,41250\n",
    "a row of units": "t,T,X,Mw\nmin,degF,-,[kDa]\n0,158,0,n/a\n10,158,12.5%,1234.5\n25,149.9,0.29,41.25\n",
    "timestamps": timed("31.03.2026 23:55", "01.04.2026 00:05", "01.04.2026 00:20"),
    "either order of one day": timed("03/04/26 9:00", "03/04/26 9:10", "03/04/26 9:25"),
    "summer time": timed("2026-03-29T01:55+01:00", "2026-03-29T03:05+02:00", "2026-03-29T03:20+02:00"),
    "durations": timed("0:00:00", "0:10:00", "0:25:00"),
    "long": CLEAN.melt("t", var_name="Tag", value_name="Value").dropna().sort_values("t").to_csv(index=False),
    "xlsx beside notes": workbook(about=[["Made by Bo"]], data=[["Title"], [], *ROWS]),
    "xlsx with shares and dates": workbook(
        shares=[["t", "T", "X [%]", "Mw"]]
        + [[datetime.datetime(2026, 3, 4, 9, int(t)), *rest] for t, *rest in ROWS[1:]]
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_table(tmp_path, form):
    assert_clean(read(tmp_path, FORMS[form]))


@pytest.mark.parametrize(
    ("content", "message", "cure"),
    [
        ('t,Mw\n1,"1,234"\n', r"column 'Mw', row 2: in '1,234' the mark may stand for", {"decimal": ","}),
        ("t;Mw\n1;1.234\n", "decimals or for thousands", {"decimal": "."}),
        ("t;Mw\n1;0,5\n2;0.75\n", "row 3: '0.75' does not have the decimal mark", None),
        ("t,X\n03/04/2026,0\n04/04/2026,1\n", "the day may come before the month", {"day_first": True}),
        ("t,X\n13/04/2026,0\n04/14/2026,1\n", "row 3: .* another order", None),
        ("t,X\n2026-02-30,0\n", "not a valid date", None),
        ("Date,X\n46085.5,0\n", "holds plain numbers", None),
        ("t,X\n1,<LOD\n", "row 2: '<LOD' is not a number", {"missing": ["<LOD"]}),
        ("t,Mww\n1,2\n", "nothing named 'Mww'. Did you mean 'Mw'", {"columns": {"Mww": "Mw"}}),
        ("t,X,TI-7\n1,2,3\n", "nothing named 'TI-7'", {"ignore": ["*"]}),
        ("t,T [bar]\n1,2\n", r"'bar' has the dimension .* 'K' has \[temperature\]", None),
        ("t,T [9**9**9]\n1,2\n", "not a known unit", None),
        ("t,X,x\n1,2,3\n", "both mean 'X'", None),
        ("t,X\n1,0,5\n", "row 2 has more cells", None),
        ('t,X,Note\n1,2,"open\n3,4,shut\n', "row 2: a quotation mark is not closed", None),
        ("1,2\n3,4\n", "no row of column names", {"names": ["t", "X"]}),
        ("", "is empty", None),
        (b"\xd0\xcf\x11\xe0", "Save it as xlsx", None),
        (b"PK\x03\x04 cut off", "is damaged", None),
        (workbook(data=[["t", "X"], [1, "=A2/2"]]), "cell B2: its formula has no stored value", None),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_what_is_ambiguous_or_wrong_is_named(tmp_path, content, message, cure):
    with pytest.raises(po.InputError, match=rf"run\.csv.*{message}"):
        read(tmp_path, content)
    if cure:
        assert len(read(tmp_path, content, **cure))


def test_nothing_is_left_out_silently(tmp_path):
    (tmp_path / "run.csv").write_text("Lab 3\nt,X,Operator\n1,Bad,Bo\n2,Bad,Bo\n3,-999,Al\n4,0.5,Al\n")
    with pytest.warns(UserWarning, match="2 x 'Bad'") as caught:
        table = po.read_table(tmp_path / "run.csv", REACTOR, missing=[-999])
    assert table["X"].dropna().to_dict() == {6: 0.5}
    assert all(words in str(caught[0].message) for words in ("in row 1", "1 x -999", "left out 'Operator'"))


def test_files_sheets_and_a_column_give_the_same_experiments(tmp_path):
    for name in ("A", "B"):
        (tmp_path / f"{name}.tsv").write_text(TEXT.replace(",", "\t"))
    column = pd.concat({"A": CLEAN, "B": CLEAN}, names=["Batch"]).droplevel(1).to_csv()
    for table in (
        po.read_table(tmp_path / "*.tsv", REACTOR),
        read(tmp_path, workbook(A=ROWS, B=ROWS)),
        read(tmp_path, column),
    ):
        experiments = po.Experiment.from_table(table)
        assert [experiment.name for experiment in experiments] == ["A", "B"]
        assert_clean(experiments[1].table)


def test_a_sigma_converts_as_a_difference_and_an_error_names_the_file_s_row(tmp_path):
    (run,) = po.Experiment.from_table(read(tmp_path, "t,T [degF],sigma(T) [degF],X,X sigma\n\n0,158,0.9,0.1,\n"))
    assert run.table[["T", "sigma(T)"]].iloc[0].tolist() == pytest.approx([343.15, 0.5])
    with pytest.raises(po.InputError, match=r"run\.csv\), column 'X', row 3: its sigma is blank"):
        po.fit(REACTOR, run, {"f0": 0.5})


def test_a_historian_s_row_becomes_a_profile_along_the_reactor(tmp_path):
    plant = po.models.ldpe(po.models.ldpe_zones()[:1])
    tags = {"TI-1": "T@60 [degC]", "TI-2": "T@120 [degC]", "PI-1": "P_in [barg]", "Day": "experiment"}
    table = read(tmp_path, "Day,TI-1,TI-2,PI-1\nMon,100,140,2000\nTue,101,Bad,2100\n", plant, columns=tags)
    monday, tuesday = (run.table for run in po.Experiment.from_table(table))
    assert monday[["z", "T"]].dropna().to_numpy() == pytest.approx(np.array([[60, 373.15], [120, 413.15]]))
    assert monday["P_in"].max() == pytest.approx(2000 / 1.01325 + 1)
    assert tuesday["T"].count() == 1


def test_too_large_a_file_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MOST_CELLS", 10)
    for content in (TEXT, workbook(data=ROWS)):
        with pytest.raises(po.InputError, match="too large"):
            read(tmp_path, content)


@settings(max_examples=100)
@given(
    values=st.lists(st.floats(-1e12, 1e12) | st.none(), min_size=1, max_size=6),
    delimiter=st.sampled_from(",;\t"),
    comma=st.booleans(),
    style=st.sampled_from(["{!r}", "{:.17e}", "{:,.3f}", "{:.3f}", " {:+.0f} "]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    flag=st.sampled_from(["", "n/a", "Bad", "#N/A"]),
)
def test_any_spelling_is_read_rightly_or_refused(tmp_path_factory, values, delimiter, comma, style, encoding, flag):
    written = [flag if value is None else style.format(value) for value in values]
    expected = [
        np.nan if value is None else float(text.replace(",", "")) for value, text in zip(values, written, strict=True)
    ]
    cells = [text.translate(str.maketrans(",.", ".,")) if comma else text for text in written]
    csv.writer(text := io.StringIO(), delimiter=delimiter).writerows([["t", "Mw"], *enumerate(cells)])
    try:
        table = read(tmp_path_factory.mktemp("any"), text.getvalue().encode(encoding))
    except po.InputError as error:
        assert "decimals or for thousands" in str(error)
    else:
        np.testing.assert_array_equal(table["Mw"], expected)


@settings(max_examples=200)
@given(
    st.lists(
        st.sampled_from(
            [*',;\t\n\n"[]()@%-.:/ ', "t", "X", "T", "1", "0.5", "K", "tag", "value", "run", "2026-01-02", "\0", "é"]
        ),
        max_size=25,
    )
)
def test_no_text_crashes_the_reader(tmp_path_factory, pieces):
    try:
        table = read(tmp_path_factory.mktemp("any"), "t,X\n" * (len(pieces) % 2) + "".join(pieces))
    except po.InputError as error:
        assert "run.csv" in str(error)
    else:
        assert not np.isinf(table.drop(columns="experiment", errors="ignore").to_numpy(dtype=float)).any()
