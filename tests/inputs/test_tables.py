"""Life tables, dated series, censuses, and what R, NumPy and spreadsheets write."""

import bz2
import contextlib
import csv
import datetime
import gzip
import io
import lzma
import math
import shutil
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import parspm
from parspm.engine.validate import checked_tasks
from parspm.inputs import packed
from parspm.inputs.data import read_data
from parspm.inputs.section import DataFiles, Section
from parspm.job.document import open_job

JOBS = Path(__file__).parent / "jobs"
SURVIVAL = math.exp(-(0.02 + 4 * 0.01 + 5 * 0.1))
ANSWERS = {
    "age-classes": {"mass": SURVIVAL},
    "years": {"mass": SURVIVAL},
    "dates": {"mass": math.exp(-0.48), "t": 61},
    "census": {"mass": 3, "mean": 20},
    "r-default": {"mass": 8, "mean": 25},
    "row-names": {"mass": 8, "mean": 25},
}
ORIGIN = {"origin": "2001-01-01"}


@pytest.mark.parametrize("name", ANSWERS)
def test_jobs_with_known_answers(name):
    results = parspm.run(JOBS / f"table-{name}.toml", workers=1)
    assert {column: results.column(column)[0] for column in ANSWERS[name]} == pytest.approx(ANSWERS[name], rel=1e-12)


def read(content, wanted="ab", **keys):
    Path("data").write_bytes(content.encode() if isinstance(content, str) else content)
    section = Section({"file": "data", **keys}, "table", DataFiles(Path.cwd()))
    return [column.values.tolist() for column in read_data(section, list(wanted), classes=True)]


def workbook(**sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(stream)
    return stream.getvalue()


#: Each says that a is 1 and 5, and b is 0.5 and 2.
SAME = {
    "R with spaces": ('"a" "b"\n"1" 1 0.5\n"2" 5 2\n', {}),
    "R unquoted": ("a b\n1 1 0.5\n2 5 2\n", {}),
    "R subset": ('"a"\t"b"\n"7"\t1\t0.5\n"3"\t5\t2\n', {}),
    "R with words for names": ("a\tb\noak\t1\t0.5\nash\t5\t2\n", {}),
    "R with commas": ("a,b\n1,1,0.5\n2,5,2\n", {}),
    "R with an empty column inside": ('"a" "x" "b"\n"1" 1  0.5\n"2" 5  2\n', {}),
    "R with an empty last column": ('"a" "b" "x"\n"1" 1 0.5 \n"2" 5 2 \n', {}),
    "R's write.csv2": ('"";"a";"b"\n"1";1;0,5\n"2";5;2\n', {}),
    "row names stated": ("a b\n7 1 0.5\n3 5 2\n", {"row_names": True}),
    "no row names stated": ("a,b,c\n1,0.5,7,\n5,2,7,\n", {"row_names": False}),
    "closing delimiters": ("a,b\n1,0.5,\n5,2,\n", {}),
    "closing delimiters in the header too": ("a,b,c,\n1,0.5,7,\n5,2,7,\n", {}),
    "savetxt": ("# measured in 2020\n# a b\n1.0e+00 5.0e-01\n5.0e+00 2.0e+00\n# end\n", {}),
    "savetxt with commas in the header only": ("# a, b\n1 0.5\n5 2\n", {}),
    "savetxt with commas in the data only": ("#a b\n1,0.5\n5,2\n", {}),
    "a column headed #": ("#,a,b\n8,1,0.5\n9,5,2\n", {}),
    "no header": ("0.5 9 1\n2 9 5\n", {"header": ["b", "tag", "a"]}),
    "units": ("a,b\nyears,1/yr\n1,0.5\n5,2\n", {}),
    "a dash for no unit": ("a,b,c\n,-,kg\n1,0.5,7\n5,2,7\n", {}),
    "R with names as decimals": ("a\tb\tnote\n1.0\t1\t0.5\t\n2.0\t5\t2\t\n", {}),
    "R with closing delimiters": ("a\tb\tnote\t\n1\t1\t0.5\t\t\n2\t5\t2\t\t\n", {}),
    "units in brackets": ("a;b\n;[eggs per female]\n1;0,5\n5;2\n", {}),
    "an unknown unit": ("a,b\n,furlongs\n1,0.5\n5,2\n", {"units": {"b": "furlongs"}}),
    "units in the cells": ("a,b\n1 cm,0.5\n5cm,2\n", {"units": {"a": "cm"}}),
    "gaps": ("a,b,c\n1,0.5,\n2,NA,1\n,7,1\n3,.,1\n4,#N/A,1\n5,2,NA\n", {"missing": "skip"}),
    "codes for gaps": ("a,b\n1,0.5\n2,-9999.0\n3,lost\n5,2\n", {"missing": "skip", "gaps": [-9999, "lost"]}),
    "classes": ("a,b\n1–4,0.5\n5+,2\n", {}),
    "classes in words": ("a,b\n1 to 4 years,0.5\n5 and over,2\n", {}),
    "classes from R's cut": ('"a","b"\n"(1,5]",0.5\n"(5,Inf]",2\n', {}),
    "classes with decimal commas": ("a;b\n1,0-4,9;0,5\n≥5;2\n", {}),
    "chosen rows": (
        "y,s,a,b\n1,f,1,9\n2.0,f,1,0.5\n2,m,1,.\n2,Total,5,9\n2,f,5,2\n",
        {"rows": {"y": 2, "s": "f"}},
    ),
    "chosen totals": ("s,a,b\nf,1,9\nTotal,1,0.5\nTotal,5,2\n", {"rows": {"s": "Total"}}),
    "chosen from a list": ("g,a,b\nAA,1,0.5\naa,3,3\nAa,5,2\n", {"rows": {"g": ["AA", "Aa"]}}),
    "chosen by a used column": ("a,b\n1,0.5\n3,3\n5,2\n", {"rows": {"a": [1, 5]}}),
    "chosen by a flag": ("a,b,ok\n1,0.5,TRUE\n3,3,FALSE\n5,2,TRUE\n", {"rows": {"ok": True}}),
    "dates": ("a,b\n2001-01-02,0.5\n2001/1/6,2\n", ORIGIN),
    "dates with months' names": ('a,b\n2-Jan-2001,0.5\n"January 6, 2001",2\n', {"origin": datetime.date(2001, 1, 1)}),
    "dates without marks": ("a,b\n20010102,0.5\n20010106,2\n", ORIGIN),
    "days first": ("a;b\n10.02.2001;0,5\n14.02.2001;2\n", {"origin": "2001-02-09"}),
    "months first": ("a,b\n2/10/2001 6:00 PM,0.5\n2/14/2001 18:00,2\n", {"origin": "2001-02-09T18:00"}),
    "a stated format": ("a,b\n02/01/01,0.5\n06/01/01,2\n", ORIGIN | {"date_format": "%d/%m/%y"}),
    "summer time": ("a,b\n2001-03-22T00:00+01:00,0.5\n2001-03-26T01:00+02:00,2\n", {"origin": "2001-03-21"}),
    "gzip": (gzip.compress("a,b\n1,0.5\n5,2\n".encode("utf-16")), {}),
    "bzip2": (bz2.compress(b"a,b\n1,0.5\n5,2\n"), {}),
    "xz": (lzma.compress(b"a,b\n1,0.5\n5,2\n"), {}),
    "workbook": (
        workbook(notes=[["from the survey"]], data=[["Title"], [], [None, "a", "b"], [0, 1, 0.5], [0, 5, 2]]),
        {},
    ),
    "chosen sheet": (workbook(old=[["a", "b"], [0, 0]], new=[["a", "b"], [1, 0.5], [5, 2]]), {"sheet": "new"}),
    "workbook with dates": (
        workbook(s=[["a", "b"], [datetime.date(2001, 1, 2), 0.5], [datetime.datetime(2001, 1, 6), "2"]]),
        ORIGIN,
    ),
}


@pytest.mark.parametrize("form", SAME)
def test_each_form_gives_the_clean_numbers(form):
    content, keys = SAME[form]
    assert read(content, **keys) == [[1, 5], [0.5, 2]]


def test_numbers_in_a_workbook_do_not_depend_on_those_stored_as_text():
    assert read(workbook(s=[["a", "b"], [1.234, "0,5"], [-1e-7, 1e22]])) == [[1.234, -1e-7], [0.5, 1e22]]


REFUSED = [
    ("a\tb\tc\n1\t20\t5\t\n2\t30\t2\t\n", {}, "could be a row's name or its 'a'.*row_names = true.*row_names = false"),
    ("a\tb\tnote\n7\t20\t5\t\n3\t30\t2\t\n", {}, "could be a row's name"),
    ("a b\n7 20 5\n3 30 2\n", {}, "could be a row's name.*complete the header"),
    ("a,b\n1,2,5\n2,3,5\n", {}, "decimal comma needs quotes.*row_names = true"),
    ("a b\n1 20 5\n2 30\n", {"row_names": True}, "line 3 has 2 cells, not a row name and 2 more"),
    ("# a b\n1 20 5\n2 30 2\n", {}, "line 1 names 2 columns, but no row with as many cells"),
    ("1 2\n3 4\n", {}, r"starts with numbers.*header = \["),
    ("1 2 3\n", {"header": ["a", "b"]}, "header names 2 columns"),
    ("a,b\n2001-02-27,1\n", {}, "line 2, column 'a': '2001-02-27' looks like a date. Add origin"),
    ("a,b\n0,1\n4-Jan,1\n", {}, "line 3.*looks like a date.*from a class such as 1-4"),
    ("a,b\n2001-02,1\n2001-03,1\n", {}, "looks like a date"),
    ("a,b\n2001-02,1\n", ORIGIN, "a day, a month and a year.*date_format"),
    ("a,b\n01/02/2001,1\n01/03/2001,1\n", ORIGIN, "day or the month first.*%d/%m/%Y"),
    ("a,b\n13/02/2001,1\n02/14/2001,1\n", ORIGIN, "line 3.*not a valid date"),
    ("a,b\n13/02/01,1\n", ORIGIN, "year of four digits"),
    ("a,b\n2001-02-30,1\n", ORIGIN, "not a valid date"),
    ("a,b\n2001/01/02,1\n2001/13/02,1\n", ORIGIN, "line 3.*not a valid date"),
    ("a,b\n2001-02-03 10:00 CST,1\n", ORIGIN, "not a valid date"),
    ("a,b\n2001-02-03T10:00Z,1\n2001-02-04,1\n", ORIGIN, "line 3.*no time zone"),
    ("a,b\n36949,1\n", ORIGIN, "is a number, but origin asks for dates"),
    ("a,b\n1,1\n", {"origin": "1/2/2001"}, "table.origin: expected a date"),
    ("a,b\n1,1\n", {"date_format": "%Y"}, "table.origin"),
    ("a,b\n1,NA\n", {}, "line 2, column 'b': 'NA'.*gap. Add missing = \"skip\""),
    ("a,b\n1,NA\n", {"missing": "skip"}, "every row has a gap"),
    ("a,b\n1,-9999\n", {"missing": "skip"}, r"code for a gap. Add gaps = \[-9999\]"),
    ("a,b\n1,#DIV/0!\n2,2\n", {"missing": "skip"}, "sign of an error"),
    ("a,b\nlost,lost\n2,2\n", {"missing": "skip"}, "'lost' is not a number.*gaps = "),
    ("a,b\n1,12 cm\n", {}, 'number with a unit. Add units = { b = "cm" }'),
    ("a,b\n1,12 cm\n2,9 mm\n", {"units": {"b": "cm"}}, "line 3"),
    ("a,b\n1,12 cm\n2,9 m\n", {"units": {"b": "m"}}, "line 2"),
    ("a,b\n1,2\n3,kg\n", {}, "line 3.*looks like a unit"),
    ("a,b\n1,<0.01\n", {}, "looks like a class or a limit"),
    ("a,b\n0-4,1\n5-9,1\n0-14,2\n", {}, "'0-4' and '0-14' overlap"),
    ("y,a,b\n2009,1,2\n2010,1,2\n", {"rows": {"y": 2011}}, "no row has y = 2011. The column has '2009', '2010'"),
    ("y,a,b\n2010,1,2\n,5,2\n", {"rows": {"y": 2010}}, "line 3, column 'y': it is empty"),
    ("s,a,b\nf,1,2\nF,5,2\n", {"rows": {"s": "f"}}, "line 3.*only in case"),
    ("y;a;b\n1,500;1;2\n", {"rows": {"y": 1500}}, "decimal or thousands"),
    ("a,b\n1,2\n", {"rows": {"y": 1}}, "no header row names the columns 'a', 'b', 'y'"),
    ("a,b\n1,2\n", {"sheet": "s"}, "is not a workbook"),
    (gzip.compress(b"a,b\n1,2\n")[:-5], {}, "cut short"),
    (b"\xd0\xcf\x11\xe0", {}, "old format"),
    (workbook(x=[["a", "b"], [1, 2]], y=[["a", "b"], [1, "?"]]), {}, "the sheets 'x', 'y'.*Choose with sheet"),
    (workbook(data=[["a", "b"], [1, 2]]), {"sheet": "date"}, "Did you mean 'data'"),
    (workbook(s=[["a", "b"], [], [1, "=1+1"], [2, 2]]), {"missing": "skip"}, "sheet 's': line 3.*a formula without"),
]


@pytest.mark.parametrize(("content", "keys", "cause"), REFUSED, ids=[cause[:40] for _, _, cause in REFUSED])
def test_a_refusal_names_the_cause(content, keys, cause):
    with pytest.raises(parspm.InputError, match=cause):
        read(content, **keys)


def test_the_limit_holds_for_what_a_file_unpacks_to(monkeypatch):
    monkeypatch.setattr(packed, "MOST_BYTES", 1 << 20)
    padded = io.BytesIO(workbook(s=[["a", "b"], [1, 2]]))
    with zipfile.ZipFile(padded, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding", bytes(2 << 20))
    repeated = workbook(s=[{16384: 1}] * 30)  # small as XML, but not as rows
    for content in (gzip.compress(bytes(2 << 20)), padded.getvalue(), repeated):
        with pytest.raises(parspm.InputError, match="unpacks to more than the limit of 1 MB"):
            read(content)


def census(text, top=100, **keys):
    Path("census.csv").write_text(text)
    model = parspm.Model(domain=[0, top], initial={"file": "census.csv", "position": "age", "mass": "n", **keys})
    return parspm.solve(model, t_end=1, dt=1, particles=100).measure()


@pytest.mark.parametrize(
    ("rows", "keys", "classes"),
    [
        ("0,2\n1-4,8\n5-9,5\n80+,1", {}, {(0, 1): 2, (1, 5): 8, (5, 10): 5, (80, 100): 1}),
        ("<1,2\n1-5,8\n5-10,5\n5-10,1\n200+,0", {}, {(0, 1): 2, (1, 5): 8, (5, 10): 6}),
        ("10-19.9,3\n20-29.9,1", {}, {(10, 20): 3, (20, 30): 1}),
        ('"[10,20)",3\n"[40,60)",1', {}, {(10, 20): 3, (40, 60): 1}),
        ("1-4,8", {"classes": "inclusive"}, {(1, 5): 8}),
        ("1-4,8", {"classes": "exclusive"}, {(1, 4): 8}),
        ("0-1,1\n1-4,8\n5-9,2", {"classes": "inclusive"}, {(0, 1): 1, (1, 5): 8, (5, 10): 2}),
    ],
)
def test_a_census_spreads_each_class_over_its_interval(rows, keys, classes):
    start, total = census(f"age,n\n{rows}\n", **keys), sum(classes.values())
    assert not start.known_atoms.any()
    for (low, high), mass in classes.items():
        assert start.masses[(start.positions > low) & (start.positions < high)].sum() == pytest.approx(mass, rel=1e-12)
    assert start.mass == pytest.approx(total, rel=1e-12)
    assert start.mean == pytest.approx(sum(m * (a + b) / 2 for (a, b), m in classes.items()) / total, rel=1e-12)


@pytest.mark.parametrize(
    ("rows", "top", "cause"),
    [
        ("1-4,8", 100, "could end at 4 or at 5.*classes = "),
        ("0-1,1\n1-2,1\n3-4,1", 100, "do not settle it"),
        ("0-5,1\n5-10,1\n12,1", 100, "'12' has no width"),
        ("0-4,1\n5+,1", math.inf, "must be a finite number above 5"),
        ("0-99,1\n100+,1", 100, "must be a finite number above 100"),
        ("0-4,1\n5-9,-1", 100, "line 3: the mass -1 is negative"),
        ("0-99,1\n100-199,1", 100, "outside the domain"),
    ],
)
def test_doubtful_classes_are_refused(rows, top, cause):
    with pytest.raises(parspm.InputError, match=cause):
        census(f"age,n\n{rows}\n", top)


def named(initial):
    return checked_tasks({"model": {"domain": [0, 100], "initial": initial}, "solver": {"t_end": 1}}, None).digest


def test_tasks_are_named_by_the_numbers_and_not_by_the_form():
    Path("clean.csv").write_text("position,mass\n10.5,1\n20,1\n")
    Path("trees.xlsx").write_bytes(workbook(s=[["plot", "dbh"], [1, 10.5], [2, 7], [1, None], [1, 20]]))
    keys = {"file": "trees.xlsx", "position": "dbh", "mass": 1, "rows": {"plot": 1}, "missing": "skip"}
    assert named(keys) == named({"file": "clean.csv"})
    assert len({named(keys), named(keys | {"mass": 2}), named(keys | {"rows": {"plot": 2}})}) == 3
    Path("classes.csv").write_text("position,mass\n1-4,1\n")
    assert len({named({"file": "classes.csv", "classes": rule}) for rule in ("inclusive", "exclusive")}) == 2


def test_a_queued_job_carries_its_dates_and_only_the_sheet_that_it_uses():
    rows = [["day", "r"], [datetime.date(2001, 1, 1), 1], [datetime.date(2001, 1, 9), 2]]
    Path("book.xlsx").write_bytes(workbook(private=[["salaries"]], rates=rows))
    shutil.copy(JOBS / "table-census.txt", ".")
    table = 'tables.r = { file = "book.xlsx", argument = "day", origin = 2001-01-01 }'
    Path("job.toml").write_text(f"{(JOBS / 'table-census.toml').read_text()}{table}\n")
    tasks = checked_tasks("job.toml", {"model.tables.r.origin": datetime.date(2000, 1, 1)})
    path, text = tasks.job.source.freeze(Path("job"))
    path.write_text(text)
    Path("book.xlsx").unlink()
    assert "salaries" not in text
    assert (
        checked_tasks(path, None).digest
        == tasks.digest
        != checked_tasks(path, {"model.tables.r.origin": "2001-01-01"}).digest
    )
    assert tasks.job.source.override_flags() == ["--set", "model.tables.r.origin=2000-01-01"]
    assert list(open_job(path).files.texts) == ["book.xlsx[rates]", "table-census.txt"]


def test_an_ensemble_takes_the_same_keys():
    Path("points.gz").write_bytes(gzip.compress(b"# set k start\n1 0.5 2001-01-03\n2 9 2001-01-04\n1 NA 2001-01-05\n"))
    ensemble = {"file": "points.gz", "parameters": ["k", "start"], "rows": {"set": 1}, "missing": "skip", **ORIGIN}
    job = {"parameters": {"k": 1, "start": 0}, "model": {"domain": [0, 1], "initial": "k"}, "solver": {"t_end": 1}}
    (axis,) = checked_tasks(job | {"ensemble": ensemble}, None).axes
    assert {name: values.tolist() for name, values in axis.columns.items()} == {"k": [0.5], "start": [2]}


@st.composite
def saved_tables(draw):
    """The columns a and b, a file that holds them in some mixture of forms, and the keys that it needs."""
    a = sorted(draw(st.sets(st.integers(0, 400), min_size=2, max_size=6)))
    b = draw(st.lists(st.floats(-1e6, 1e6), min_size=len(a), max_size=len(a)))
    keys, spelling = {"gaps": []}, draw(st.sampled_from(["plain", "classes", "%Y-%m-%d", "%d %b %Y", "%d/%m/%Y"]))
    arguments = a
    if spelling == "classes":
        arguments = [*(f"{low}-{high - 1}" for low, high in zip(a, a[1:], strict=False)), f"{a[-1]}+"]  # noqa: RUF007
    elif spelling != "plain":
        arguments = [(datetime.date(2001, 1, 1) + datetime.timedelta(days)).strftime(spelling) for days in a]
        keys |= ORIGIN
    rows = [{"a": x, "b": y, "year": 2010, "spare": 3} for x, y in zip(arguments, b, strict=True)]
    if draw(st.booleans()):
        rows.insert(draw(st.integers(0, len(rows))), rows[0] | {"year": 2009, "b": 7})
        keys["rows"] = {"year": 2010}
    if draw(st.booleans()):
        rows.insert(draw(st.integers(0, len(rows))), rows[-1] | {"b": draw(st.sampled_from(["NA", ".", "nan"]))})
        keys["missing"] = "skip"
    header = draw(st.permutations(list(rows[0])))
    cells = [[row[name] for name in header] for row in rows]
    writer = draw(st.sampled_from(["plain", "units", "R", "R unquoted", "R subset", "R with nothing last", "savetxt"]))
    if writer == "units":
        cells.insert(0, [{"a": "d", "b": "kg"}.get(name, "-") for name in header])
    if writer.startswith("R"):
        names = range(1, len(cells) + 1) if writer != "R subset" else range(3 * len(cells), 0, -3)
        cells = [[str(name), *row] for name, row in zip(names, cells, strict=True)]
    if writer == "R with nothing last":
        header, cells = [*header, "extra"], [[*row, None] for row in cells]
    if writer in ("plain", "units") and draw(st.integers(0, 4)) == 0:
        return a, b, workbook(s=[header, *cells]), keys
    delimiter, text = draw(st.sampled_from(",;\t ")), io.StringIO()
    quoting = csv.QUOTE_NONNUMERIC if writer == "R" else csv.QUOTE_MINIMAL
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows([header, *cells])
    content = (("# " if writer == "savetxt" else "") + text.getvalue()).encode()
    return a, b, gzip.compress(content) if draw(st.booleans()) else content, keys


@settings(max_examples=600)
@given(saved_tables())
def test_any_mixture_of_forms_gives_the_numbers_or_the_key_that_does(table):
    a, b, content, keys = table
    remedies = {"row_names": True, "date_format": "%d/%m/%Y", "decimal": "."}
    while True:
        try:
            found = read(content, **keys)
            break
        except parspm.InputError as error:
            key = next((key for key in remedies if f"{key} = " in str(error)), None)
            assert key, error
            keys[key] = remedies.pop(key)
    assert found[0] == a
    assert found[1] == pytest.approx(b, rel=1e-15, abs=0)  # a workbook keeps 16 digits


PIECES = [*'0159,.;\t\n\n "#-+/<:[)', "NA", "cm", "2001-02-03", "1/2/2001", "Jan", "1-4", "e999", "T1", "+99"]


@settings(max_examples=600)
@given(
    st.sampled_from(["", "a,b\n", "a b\n", "# a b\n", "a\tb\tnote\n", "a,b\n2001-01-01,1\n"]),
    st.lists(st.sampled_from(PIECES), max_size=14).map("".join),
    st.sampled_from([{}, ORIGIN, {"missing": "skip"}, {"rows": {"b": 1}}, {"row_names": True}, {"header": ["a", "b"]}]),
)
def test_any_text_with_any_key_gives_columns_or_a_clear_error(header, body, keys):
    with contextlib.suppress(parspm.InputError):
        a, b = read(header + body, **keys)
        assert len(a) == len(b) > 0
        assert np.isfinite([a, b]).all()
