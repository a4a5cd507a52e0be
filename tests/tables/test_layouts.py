"""Made-up files in the layouts of instruments, historians and laboratories. All hold the same run, or the same two."""

import datetime
import io
import re

import numpy as np
import openpyxl
import pytest

import polyopt as po
from tests.tables.test_tables import read

ONE = {"t": [0, 30, 90], "T": [343.15, 343.65, 344.15], "X": [0, 0.2, 0.45]}
BODY = "0,343.15,0\n30,343.65,0.2\n90,344.15,0.45\n"


def book(rows, merged=(), hidden=(), formats=None):
    content, sheet = io.BytesIO(), openpyxl.Workbook().active
    for row in rows:
        sheet.append(row)
    for span in merged:
        sheet.merge_cells(span)
    for row in hidden:
        sheet.row_dimensions[row].hidden = True
    for column, form in (formats or {}).items():
        for cell in sheet[column]:
            cell.number_format = form
    sheet.parent.save(content)
    return content.getvalue()


def assert_holds(table, expected):
    assert set(table) - {"experiment"} == set(expected)
    for name, values in expected.items():
        assert table[name].tolist() == pytest.approx(values, nan_ok=True), name


def timed(header, *times):
    return f"{header},T,X\n" + "".join(f"{t},{T},{X}\n" for t, T, X in zip(times, ONE["T"], ONE["X"], strict=True))


ALL = {"ignore": "*"}
SAME_RUN = {
    "Netzsch": (
        "#EXPORTTYPE:DATA ALL\r\n#DATE/TIME:01.02.2026 10:00:00\r\n#SAMPLE MASS /mg:;5,1\r\n\r\n"
        "##Temp./°C;Time/min;DSC/(mW/mg);Conv./%;Segment\r\n 70,0;  0,0;-1,2e-002; 0,0;1\r\n"
        " 70,5; 30,0;-1,1e-002;20,0;1\r\n 71,0; 90,0;-1,0e-002;45,0;2\r\n".encode("cp1252"),
        {"columns": {"Temp.": "T", "Conv./%": "X"}, **ALL},
    ),
    "Mettler": (
        "Curve Name:\n  Batch 7, 01.02.2026 10:00:00\nCurve Values:\n"
        "     Index         t        Ts     Alpha      Value\n"
        "                 [s]      [°C]       [%]       [mW]\n"
        "         0         0    70,000         0     -0,132\n"
        "         1      1800    70,500      20,0\n"
        "         2      5400    71,000      45,0     -1,5\n"
        "Results:\n  Integral     -120,3 mJ\n  Onset   71,2 °C\nSample:\n  Batch 7, 5,1 mg\n",
        {"columns": {"Ts": "T", "Alpha": "X"}, **ALL},
    ),
    "TA, with its signals listed": (
        "CLOSED\nVersion\t2.0\nSize\t5.1\tmg\nDate\t2026-02-01\nNsig\t3\nSig1\tTime (h)\nSig2\tTemperature (°C)\n"
        "Sig3\tCure (%)\nStartOfData\n0\t70\t0\n-1\t1\t0\n0.5\t70.5\t20\n1.5\t71\t45\n".encode("utf-16"),
        {"columns": {"Temperature": "T", "Cure": "X"}},
    ),
    "TA, in steps": (
        "Filename\tcure 7\nSample mass\t5.1 mg\n[step]\nIsothermal 30 min\nTime\tT\tX\nmin\t°C\t%\n0\t70\t0\n"
        "30\t70.5\t20\n\n[step]\nRamp 1 °C/min\nTime\tT\tX\ns\tK\t%\n5400\t344.15\t45\n",
        {},
    ),
    "Anton Paar": (
        "Project:\tCure\n\nInterval and data points:\t1\t2\nInterval data:\tPoint No.\tTime\tT\tX\tStatus\n\t\t\t\t\t\n"
        "\t\t[s]\t[°C]\t[%]\t\n\t1\t0\t70\t0\tDy_auto\n\t2\t1800\t70.5\t20\tDy_auto\n\n"
        "Interval and data points:\t2\t1\nInterval data:\tPoint No.\tTime\tT\tX\tStatus\n\t\t\t\t\t\n"
        "\t\t[s]\t[°C]\t[%]\t\n\t1\t5400\t71\t45\tDy_auto\n",
        ALL,
    ),
    "between other tables": (
        f"Volume,Signal,Base\n1,2,3\n4,5,6\n\nt,T,X\n{BODY}\nPeak,Area,Height\n1,99,7\n",
        {},
    ),
    "single spaces": ("# t [min] T X\n" + BODY.replace(",", " "), {}),
    "aligned, with labels": (
        "Sample name    Time (h)        T      X\nFirst one             0   343.15      0\n"
        "S2                  0.5   343.65    0.2\nS3                  1.5   344.15   0.45\n"
        "Std. Dev.           0.7      0.5    0.2\n",
        {},
    ),
    "no header": ("Logger 3\n" + BODY, {"names": ["t", "T", "X"]}),
    "no names, but units": ("h;°C;%\n0;70;0\n0,5;70,5;20\n1,5;71;45\n", {"names": ["t", "T", "X"]}),
    "units above": ("Monday\nh,°C,%\nt,T,X\n0,70,0\n0.5,70.5,20\n1.5,71,45\n", {}),
    "two rows of names": ("Time,Reactor,\n,T (°C),X (%)\n0,70,0\n30,70.5,20\n90,71,45\n", {}),
    "a name over two rows": (
        "Time,Batch,Monomer\n(min),temperature,conversion\n" + BODY,
        {"columns": {"Batch temperature": "T", "Monomer conversion": "X"}},
    ),
    "a number among the names": ("t,T,X,2026\n" + BODY.replace("\n", ",1\n"), ALL),
    "sums beside a sheet's table": (
        book([["t", "T", "X"], [0, 343.15, 0, None, 7], [30, 343.65, 0.2], [90, 344.15, 0.45]]),
        ALL,
    ),
    "summaries": (
        "Vial,t,T,X\nMax,0,343.15,0\nb,30,343.65,0.2\nc,90,344.15,0.45\nMin,0,343,0\nMean,40,343,0.2\n% RSD,9,1,9\n",
        {},
    ),
    "a summary under the times": (f"t,T,X\n{BODY}Average,343.65,0.22\n", {}),
    "a row commented out": ("run,t,T,X\n" + "".join(f"a,{row}\n" for row in BODY.split()) + "#a,95,1,1\n", {}),
    "date and time": (
        timed("Date,Time", "31.03.2026,23:45", ",23:59", "01.04.2026,01:15").replace(",23:59", "01.04.2026,00:15"),
        {},
    ),
    "a sheet's date and time": (
        book(
            [["Time", "Date", "T", "X"]]
            + [
                [datetime.time(*clock), day, T, X]
                for clock, day, T, X in zip(
                    [(9, 0), (9, 30), (10, 30)],
                    [datetime.date(2026, 3, 4), None, None],
                    ONE["T"],
                    ONE["X"],
                    strict=True,
                )
            ]
        ),
        {},
    ),
    "a date written once": (timed("Date,Time", "31.03.2026,23:45", ",00:15", ",01:15"), {}),
    "zones, and the end of a day": (
        timed("Date", "2026-03-04 23:30 CET", "2026-03-04 24:00 CET", "2026-03-05 00:00 GMT"),
        {},
    ),
    "a date beside the time elapsed": (timed("Date,Time [h]", "2026-03-04,0", "2026-03-04,0.5", "2026-03-04,1.5"), {}),
    "a header again, without its units": ("t,T,X\nh,K,%\n0,343.15,0\n0.5,343.65,20\nt,T,X\n1.5,344.15,45\n", {}),
    "a column of units": ("t,T,Unit,X\n0,70,°C,0\n30,70.5,°C,0.2\n90,71,°C,0.45\n", {}),
    "units in the cells": (
        book([["t", "T", "X"], [0, "70 °C", 0], [0.5, "70.5 °C", 0.2], [1.5, "71 °C", 0.45]], formats={"A": '0.0" h"'}),
        {},
    ),
    "a unit in a title": ("Time in hours\n" + timed("t", 0, 0.5, 1.5), {}),
    "remarks on the run": (
        "t,T,X\n0,343.15,0\n# run stopped\n30,343.65,0.2\nSample 2 was cloudy\n90,344.15,0.45\n",
        {},
    ),
    "labels like summaries": ("By,t,T,X,Note\nstart:,0,343.15,0,\nSD,30,343.65,0.2,\nBo,90,344.15,0.45,average\n", {}),
    "a counted summary": (timed("Vial,t", "a,0", "b,30", "c,90") + "Mean (n=3),40,343,0.2\n", {}),
    "an aside in a mapped header": (
        timed("Time (total)", 0, 0.5, 1.5).replace("X\n", "X\nh,K,-\n"),
        {"columns": {"Time (total)": "t"}},
    ),
    "midnight": (timed("Time", "23:45", "00:15", "01:15"), {"start": "23:45"}),
    "noon": (timed("Time", "11:45 AM", "12:15 PM", "1:15 PM"), {"start": "11:45 AM"}),
    "minutes and seconds": (timed("t [mm:ss]", "00:00", "30:00", "90:00"), {}),
    "hours and minutes": (timed("Time (hh:mm)", "0:00", "0:30", "1:30"), {}),
    "the year first": (timed("Date", "26-03-14 23:45", "26-03-15 00:15", "26-03-15 01:15"), {}),
    "the year last": (timed("Date", "14-03-26 23:45", "15-03-26 00:15", "15-03-26 01:15"), {}),
    "powers of ten": (timed("t", "0", "3\u00d710¹", "0.9 x 10^2").replace(",0.2", ",2·10⁻¹"), {}),
}


@pytest.mark.parametrize("form", SAME_RUN)
def test_each_layout_gives_the_run(tmp_path, form):
    content, options = SAME_RUN[form]
    table = read(tmp_path, content, **options)
    assert "experiment" not in table
    assert_holds(table, ONE)


TWO_RUNS = {
    "stacked": ("Run A\nt,X\n10,0.1\n20,0.2\n\nRun B\nt (s),X\n600,0.4\n1200,0.6\n", ["Run A", "Run B"]),
    "stacked without titles": ("t,X\n10,0.1\n20,0.2\nt,X\n10,0.4\n20,0.6\n", ["run, block 1", "run, block 2"]),
    "under one header": ("t,X\nBatch 1\n10,0.1\n20,0.2\nBatch 2\n10,0.4\n20,0.6\n", ["Batch 1", "Batch 2"]),
    "named once": ("run,t,X\nA,,\n,10,0.1\n,20,0.2\nB,,\n,10,0.4\n,20,0.6\n", ["A", "B"]),
    "named with a hash": ("run,t,X\n#1a,10,0.1\n#1a,20,0.2\n#2b,10,0.4\n#2b,20,0.6\n", ["#1a", "#2b"]),
    "side by side": ("cold,,,hot,\nt,X,,t,X (%)\n10,0.1,,10,40\n20,0.2,,20,60\n", ["cold", "hot"]),
    "side by side in two units": ("A,,B,\nt [s],X,t [min],X\n600,0.1,10,0.4\n1200,0.2,20,0.6\n", ["A", "B"]),
    "with one time": (",cold,hot\nt,X,X\n10,0.1,0.4\n20,0.2,0.6\n", ["cold", "hot"]),
    "under one name": (
        book([["t", "X (%)"], [None, "Run 1", "Run 2"], [10, 10, 40], [20, 20, 60]], ["B1:C1"]),
        ["Run 1", "Run 2"],
    ),
}


@pytest.mark.parametrize("form", TWO_RUNS)
def test_runs_below_or_beside_each_other_are_experiments(tmp_path, form):
    content, names = TWO_RUNS[form]
    table = read(tmp_path, content)
    assert [run.name for run in po.Experiment.from_table(table)] == names
    assert_holds(table, {"t": [10, 20, 10, 20], "X": [0.1, 0.2, 0.4, 0.6]})


NAN = np.nan
NOTED = {
    "a merged unit": (
        book([[None, "GPC / g mol-1"], ["t", "Mn", "Mw"], [1, 4e4, 8e4]], ["B1:C1"]),
        {"t": [1], "Mn": [40], "Mw": [80]},
        "took the unit g mol-1 from the title",
    ),
    "a merged row of units": (
        book([["t", "Mn", "Mw"], ["h", "g/mol"], [1, 4e4, 8e4]], ["B2:C2"]),
        {"t": [60], "Mn": [40], "Mw": [80]},
        "",
    ),
    "a historian's units": ("t,Tag,Value,UOM\n1,Mw,50000,g/mol\n", {"t": [1], "Mw": [50]}, ""),
    "one power of ten for both": (
        "t,Mn [g/mol]\n1,2.5 ± 0.1 \u00d7 10^4\n2,26000 (±2%)\n",
        {"t": [1, 2], "Mn": [25, 26], "sigma(Mn)": [1, 0.52]},
        "",
    ),
    "replicates of a long run": (
        "t [h:mm],X\n14:00,0.8\n0:30,0.1\n",
        {"t": [840, 30], "X": [0.8, 0.1]},
        "goes back in row 3",
    ),
    "mean and deviation": (
        "t,Mn (g/mol),\n,mean,SD\n1,40000,2000\n",
        {"t": [1], "Mn": [40], "sigma(Mn)": [2]},
        "",
    ),
    "plus or minus": (
        "t,Mn [g/mol],T [degF]\n1,(4.0 ± 0.2)e4,158+/-0.9\n2,50000 ± 10%,158 +- 1.8\n",
        {"t": [1, 2], "Mn": [40, 50], "sigma(Mn)": [2, 5], "T": [343.15] * 2, "sigma(T)": [0.5, 1]},
        "one standard deviation",
    ),
    "plus or minus in a long table": (
        "t,name,value\n1,X,0.5 ± 0.1\n1,T,340\n",
        {"t": [1], "X": [0.5], "sigma(X)": [0.1], "T": [340]},
        "one standard deviation",
    ),
    "a sigma without a unit": ("t,sigma(X),X [%]\n1,2,50\n", {"t": [1], "X": [0.5], "sigma(X)": [0.02]}, ""),
    "a relative sigma": ("t,Mn,Mn sigma (%)\n1,50,4\n", {"t": [1], "Mn": [50], "sigma(Mn)": [2]}, "a share of each"),
    "qualities by tag": (
        "t,T,T quality,X,X_status\n1,0,Uncertain,0.1,OK\n2,340,Good,0.2,Rework\n",
        {"t": [1, 2], "T": [NAN, 340], "X": [0.1, 0.2]},
        "blank in 1 row of 'Uncertain'.*kept the values in 1 row of 'Rework'",
    ),
    "OPC's codes": ("t,tag,value,quality\n1,T,0,24\n2,T,340,192\n", {"t": [1, 2], "T": [NAN, 340]}, "1 row of '24'"),
    "a hidden row": (
        book([["t", "X"], [1, 0.1], [2, 0.9]], hidden=[3]),
        {"t": [1, 2], "X": [0.1, 0.9]},
        "hidden row 3",
    ),
    "time that starts again": (
        "t,X\n1,0.1\n2,0.2\n\n1,0.3\n",
        {"t": [1, 2, 1], "X": [0.1, 0.2, 0.3]},
        "again in row 5",
    ),
    "ones and a letter": ("Vial,t,X\nA,1,1\nB,2,1\n", {"t": [1, 2], "X": [1, 1]}, "left out 'Vial'"),
    "minutes that a sheet took for hours": (
        book([["t (mm:ss)", "X"], [datetime.time(5, 30), 0.1]], formats={"A": "h:mm"}),
        {"t": [5.5], "X": [0.1]},
        "as minutes:seconds",
    ),
    "degrees for kelvin": ("t,T\n1,70\n", {"t": [1], "T": [70]}, "like a temperature in degC"),
    "per cent for a fraction": ("t,X\n1,20\n", {"t": [1], "X": [20]}, "is a fraction in the model"),
    "seconds for minutes": ("t,X\n36000,0.2\n", {"t": [36000], "X": [0.2]}, "the model runs for"),
}


@pytest.mark.parametrize("form", NOTED)
def test_what_had_to_be_assumed_is_noted(tmp_path, form):
    content, expected, note = NOTED[form]
    table = read(tmp_path, content)
    assert_holds(table, expected)
    assert re.search(note, " ".join(table.attrs["notes"]))


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("t X T\n1 0.1 340\n2 341\n", {}, "row 3 has 2 of 3 cells, and spaces"),
        ("1,2\n3,4\n", {"names": ["t", "X", "T"]}, "no row of data with 3 cells, as `names` has"),
        ("t,X,X\n1,0.1,0.2\n", {}, "side by side"),
        (timed("Date", "10-03-11 0:00", "11-03-12 0:00", "12-03-10 0:00"), {}, "the year may come first or last"),
        ("t,X\n1,1.2 ± 0.3 %\n", {}, "the per cent may belong to both"),
        ("t,T,Unit\n1,70,°C\n2,343,K\n", {}, "Give a column one unit"),
        ("t,Mn\n1,5%\n", {}, "'5%' is a share"),
        ("t,X,sigma(X)\n1,0.5 ± 0.1,0.2\n", {}, "errors after ±"),
    ],
)
def test_a_refusal_names_the_cause(tmp_path, content, options, message):
    with pytest.raises(po.InputError, match=message):
        read(tmp_path, content, **options)
