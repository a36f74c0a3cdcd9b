"""Job files and tables, as people save them."""

import contextlib
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import parspm
from parspm.inputs.table import TableOptions, read_table
from parspm.inputs.toml_text import read_toml

JOB = """# Größe
[parameters]
"µ" = 0.5

[model]
domain = [0, 2000]
mortality = "µ × life(x)"
initial = { file = "cohorts.csv" }
tables.life = { file = "life.csv", argument = "body size", value = "rate" }

[solver]
dt = 1
t_end = 1

[ensemble]
file = "points.csv"
parameters = ["µ"]
"""
TABLES = {
    "cohorts.csv": "position,mass\n0.5,1.25\n1500.5,2.5e-1\n",
    "life.csv": "body size,rate,note\n0,0.5,klein\n2000,2.5,groß\n",
    "points.csv": "run,µ\n1,0.25\n2,1.5\n",
}
MASSES = [1.25 * np.exp(-mu * 0.5005) + 0.25 * np.exp(-mu * 2.0005) for mu in (0.25, 1.5)]

ENCODINGS = {
    "clean": str.encode,
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-be"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "empty lines": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
}
LAYOUTS = {
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "quoted decimal commas": lambda text: (
        '"' + text.strip().replace(",", '";"').replace("\n", '"\n"').replace(".", ",").replace(";", ",") + '"'
    ),
    "tabs": lambda text: text.replace(",", "\t"),
    "title": lambda text: "Survey of mass, 2019\n\n" + text,
    "sep line": lambda text: "sep=;\n" + text.replace(",", ";"),
    "empty rows": lambda text: text.replace("\n", "\n,,\n"),
    "comments": lambda text: text.replace("\n", "\n# checked, twice\n"),
    "upper case": lambda text: text.upper().replace("Μ", "µ"),
    "spaces": lambda text: " " + text.replace(",", " , "),
    "underscores": lambda text: text.replace("body size", "Body_Size"),
    "reversed columns": lambda text: "\n".join(",".join(line.split(",")[::-1]) for line in text.splitlines()),
    "thousands": lambda text: text.replace("1500.5", '"1,500.5"'),
}


def read_columns(text, wanted, decimal=None):
    return [column.values for column in read_table(text, wanted, TableOptions(decimal))]


def masses(files):
    for name, text in ({"job.toml": JOB} | TABLES).items():
        Path(name).write_bytes(files.get(name) or text.encode())
    return parspm.run("job.toml", workers=1).column("mass")


@pytest.mark.parametrize("form", ENCODINGS)
@pytest.mark.parametrize("name", ["job.toml", *TABLES])
def test_encodings(name, form):
    assert masses({name: ENCODINGS[form](TABLES.get(name, JOB))}) == pytest.approx(MASSES, rel=1e-14)


@pytest.mark.parametrize("form", LAYOUTS)
@pytest.mark.parametrize("name", TABLES)
def test_table_layouts(name, form):
    assert masses({name: LAYOUTS[form](TABLES[name]).encode()}) == pytest.approx(MASSES, rel=1e-14)


def test_a_stray_byte_does_not_garble_the_rest():
    assert masses({"job.toml": b"# \xeb\n" + JOB.encode()}) == pytest.approx(MASSES, rel=1e-14)


def test_toml_from_a_word_processor():
    assert read_toml('[a.λ]\nε0 =\u00a0−1\nf = “x − 1”\ng = "“kept”"') == {
        "a": {"λ": {"ε0": -1, "f": "x − 1", "g": "“kept”"}}
    }
    with pytest.raises(parspm.InputError, match=r"line 1.*decimals with a point"):
        read_toml("dt = 0,1\n")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a;b\n1,234;2\n", "line 2: '1,234' could be a decimal or thousands"),
        ("a;b\n1.234;2\n", "could be a decimal or thousands"),
        ("a;b\n0,5;0.25\n", "line 2, column 'b'"),
        ("a,b\n0,5,1,5\n", "line 2 has 4 cells"),
        ("a,b\n1,\n", "line 2, column 'b': it is empty"),
        ("a,b\n1,2\n#N/A,3\n", "line 3"),
        *((f"a;b\n1;2\n{error};3\n", "line 3") for error in ("#¡DIV/0!", "#ЗНАЧ!", "#ÜBERLAUF!", "#Н/Д", "###")),
        ('a,b,note\n1,2,"big pond\n3,4,x\n', "lines 2 to 3: a quotation mark is not closed"),
        ('site,a,b\nA,1,2\n",3,4\n",5,6\n', "lines 3 to 4"),
        ("site,a,b\n#B,1,2\n", "could be a label"),
        ('a;b;note\n1;2;"\n3;4;"\n5;6;x\n', "not closed"),
        ("a,b\n1,nan\n", "not a number"),
        ("a,b\n1,10²\n", "'10²' is not a number"),
        ("a,b\n1,0.5₁\n", "not a number"),
        ("a,b\n1,2①\n", "not a number"),
        ("site,a,b\nx,1,2\n#2,3,4\n", "line 3: '#2' could be a label or a comment"),
        ("a,b\n1,2\nTotal,2\n", "labelled 'Total'"),
        ("site,a,b\nx,1,2\ny,3,4\nSum,4,6\n", "line 4 is labelled 'Sum'"),
        ("a,b,b\n1,2,3\n", "exactly once"),
        ("a,c\n1,2\n", "no header row"),
        ("a,b\n", "no rows"),
    ],
)
def test_doubtful_tables_are_refused(text, cause):
    with pytest.raises(parspm.InputError, match=cause):
        read_columns(text, ["a", "b"])


def test_the_decimal_mark_can_be_given_or_proved():
    assert read_columns("a;b\n1,234;2\n", ["a"], ",")[0] == [1.234]
    assert read_columns("a;b\n1,234;2\n", ["a"], ".")[0] == [1234]
    assert read_columns("a;b\n1.234;0,5\n", ["a", "b"])[0] == [1234]
    assert read_columns("a\n0,5\n1,25\n", ["a"])[0].tolist() == [0.5, 1.25]
    assert read_columns("  a   b\n  1   2.5\n", ["b"])[0] == [2.5]


def test_rows_can_be_commented_out():
    assert read_columns("a,b\n#1,2\n3,4\n", ["a", "b"])[1].tolist() == [4]
    assert read_columns("site,a\n# x,2\n#note\ny,4\n", ["a"])[0].tolist() == [4]


def test_rulers_and_notes_of_several_lines():
    assert read_columns('n,a,note\n1,5,"counts:\n1,2"\n###\n2,6,\n', ["a"])[0].tolist() == [5, 6]
    assert read_columns("# a b\na b\n### measured in 2020\n1 2\n", ["a"])[0].tolist() == [1]


def test_a_heading_may_have_a_raised_digit():
    assert read_columns("area m²,b\n3,4\n", ["area m²"])[0].tolist() == [3]


def test_binary_and_oversized_files_are_refused():
    with pytest.raises(parspm.InputError, match="workbook"):
        masses({"life.csv": b"PK\x03\x04..."})
    with pytest.raises(parspm.InputError, match="limit of 32 MB"):
        masses({"job.toml": b"#" * (33 << 20)})


@settings(max_examples=1000)
@given(st.sampled_from(["", "a,b\n", "a;b\n", "a\tb\n"]), st.text() | st.text("0123456789,.;\t\n\"e-# '", max_size=30))
def test_any_text_gives_columns_or_a_clear_error(header, body):
    with contextlib.suppress(parspm.InputError):
        a, b = read_columns(header + body, ["a", "b"])
        assert len(a) == len(b) > 0
        assert np.isfinite([a, b]).all()
