"""Delimited text as people save it."""

import csv
import gzip

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fedlogit.worker.reading.formats import text_stream
from fedlogit.worker.reading.formats.text_scan import scan
from support.exports import CLEAN, FORMULA, as_text, assert_clean, at_site, fault, saved

TEXT = as_text()
HEADER, BODY = TEXT.split("\n", 1)
FORMS = {
    "clean": TEXT,
    "tabs": as_text(separator="\t"),
    "bars": as_text(separator="|"),
    "spaces": as_text(separator=" "),
    "semicolons": as_text(separator=";"),
    "decimal commas": as_text(separator=";", decimal=","),
    "quoted decimal commas": as_text(decimal=","),
    "all quoted": as_text(quoting=csv.QUOTE_ALL),
    "windows": as_text(lineterminator="\r\n"),
    "old mac": as_text(lineterminator="\r"),
    "doubled returns": as_text(lineterminator="\r\r\n"),
    "no last line end": TEXT.rstrip(),
    "bom": TEXT.encode("utf-8-sig"),
    "boms of joined files": TEXT.replace("\n", "\n\ufeff"),
    "utf-16": as_text(separator="\t").encode("utf-16"),
    "utf-16 unmarked": TEXT.encode("utf-16-be"),
    "windows-1252": TEXT.encode("cp1252"),
    "decomposed accents": TEXT.replace("é", "e\u0301"),
    "gzip": gzip.compress(TEXT.encode()),
    "title": f"Cohort export, March\n\n{TEXT}",
    "padded title": f"Cohort,,,\n,,,\n{TEXT}",
    "sep line": "sep=;\n" + as_text(separator=";"),
    "blank lines": TEXT.replace("\n", "\n\n"),
    "empty rows": TEXT + ",,,\n" * 200,
    "empty rows of another width": TEXT + ",\n ,,,,,\n",
    "row count": TEXT + "(120 rows)\n",
    "trailing separator": TEXT.replace("\n", ",\n"),
    "trailing separator in rows": f"{HEADER}\n" + BODY.replace("\n", ",\n"),
    "padded": TEXT.replace(",", " , "),
    "capitals": TEXT.upper(),
    "other order": as_text(CLEAN.select("ward", "dose", "y", "age")),
    "minus sign": TEXT.replace("-", "\u2212"),
    "notes over lines": as_text(CLEAN.with_columns(note=CLEAN["ward"] + ',\n"seen"')),
    "inches": TEXT.replace("\n", ",5'11\"\n"),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("block", [2**24, 700])
def test_each_form_reads_as_the_clean_file(tmp_path, monkeypatch, form, block):
    monkeypatch.setattr(text_stream, "BLOCK_BYTES", block)
    assert_clean(saved(tmp_path, FORMS[form]))


def test_names_with_spaces_and_accents(tmp_path):
    file = saved(tmp_path, " Décès ;ÂGE  en années\n1;50\n0;60\n".encode("cp1252"))
    assert at_site(file, "`décès` ~ `âge en années`").x[1].tolist() == [50, 60]


def test_another_code_page_is_named_as_the_cause_and_settled_by_a_setting(tmp_path):
    file = saved(tmp_path, "y,x\n1,муж\n0,жен\n".encode("cp1251"))
    levels = {"x": {"levels": ["жен", "муж"]}}
    assert "`encoding`" in str(fault(file, variables=levels))
    assert at_site(file, variables=levels, encoding="cp1251").x[1].tolist() == [1, 0]


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ('y,x\n1,"1,234.5"\n0,"2,000"\n', [1234.5, 2000]),
        ("y;x\n1;1.234,5\n0;2.000\n", [1234.5, 2000]),
        ("y;x\n1;1,234\n0;2,5\n", [1.234, 2.5]),
        ("y;x;z\n1;1,234;0,5\n0;2;1,5\n", [1.234, 2]),
        ("y;x\n1;1 234,5\n0;1'000\n", [1234.5, 1000]),
        ("y,x\n1,1.234\n0,+2e-7\n", [1.234, 2e-7]),
    ],
)
def test_marks_are_chosen_on_evidence(tmp_path, text, values):
    assert at_site(saved(tmp_path, text)).x[1].tolist() == values


@pytest.mark.parametrize("text", ['y,x\n1,"1,234"\n0,7\n', "y\tx\n1\t1,234\n0\t7\n"])
def test_a_comma_without_evidence_is_ambiguous(tmp_path, text):
    file = saved(tmp_path, text)
    assert all(word in str(fault(file)) for word in ("row 2", "ambiguous", "decimal", "thousands"))
    assert at_site(file, decimal=",").x[1].tolist() == [1.234, 7]
    assert at_site(file, thousands=",").x[1].tolist() == [1234, 7]


def test_a_point_among_semicolons_is_ambiguous(tmp_path):
    assert fault(saved(tmp_path, "y;x\n1;1.234\n0;7\n")).kind == "an ambiguous number"


def test_a_decimal_mark_cannot_change_in_a_later_block(tmp_path, monkeypatch):
    monkeypatch.setattr(text_stream, "BLOCK_BYTES", 500)
    error = fault(saved(tmp_path, "y\tx\n" + "1\t1.234\n" * 2000 + "0\t2,5\n"))
    assert "row 2002" in str(error)
    assert error.kind == "numbers with two different decimal marks"


def test_a_fault_on_row_900_000_is_found_and_placed(tmp_path):
    file = saved(tmp_path, "y,x\n" + "1,2.5\n" * 899_998 + "0,<0.5\n1,3\n")
    assert f"{file}, row 900000, column `x`: `<0.5` is not a number" in str(fault(file))


@pytest.mark.parametrize("above", ['1,2,"a\nb"\n\n', "1,2,a\n\n", "\n1,2,a\n", "1,2,a\r\n\r\n"])
def test_rows_are_counted_as_a_spreadsheet_counts_them(tmp_path, above):
    file = saved(tmp_path, f"Title\n\ny,x,note\n{above}0,12 mg,c\n")
    assert "row 6, column `x`" in str(fault(file))


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        ("y,x,z\n1,2,3\n0,2\n1,2,3\n", "a row with the wrong number of fields"),
        ("y,x,z\n1,2,3\n0,2,5,3\n1,2,3\n", "a row with the wrong number of fields"),
        ("y,x,z\n1,2,3\n0,2,5,3\n1,2\n1,2,3\n", "a row with the wrong number of fields"),
        ("y,x,z,w\n1,2,3,4\n0,2,5,3,4\n1,2,3\n1,2,3,4\n", "a row with the wrong number of fields"),
        ("y,x,z,w\n1,2,3,4\n0,2,5,3,4\n1,2,3,4\n", "a row with the wrong number of fields"),
        ('y,x,z\n1,2,a\n0,2,"b\n1,2,c\n', "a badly quoted value"),
        ("y,x,x\n1,2,3\n", "two columns with one name"),
        ("", "an empty file"),
        (b"\x89PNG\r\n\0\0\0\rIHDR", "a file of an unknown format"),
        (gzip.compress(b"y,x\n" + b"1,2\n" * 99, mtime=0)[:-9], "a damaged or incomplete file"),
    ],
)
def test_a_broken_file_is_refused(tmp_path, content, kind):
    assert fault(saved(tmp_path, content)).kind == kind


def test_a_missing_column_gets_the_nearest_name(tmp_path):
    error = fault(saved(tmp_path, TEXT.replace("dose", "doses")), FORMULA)
    assert "Did you mean `doses`?" in str(error)
    assert error.outward == "no such column in `dose`"


@settings(max_examples=100, deadline=None, database=None)
@given(st.lists(st.lists(st.text('a,"\n', max_size=40), min_size=2, max_size=5), min_size=1))
def test_the_scan_counts_the_fields_that_were_written(records):
    def field(text):
        return text if text.isalpha() else '"' + text.replace('"', '""') + '"'

    lines = [",".join(map(field, record)) + "\n" for record in records]
    shape = scan("".join(lines).encode(), ",", True)
    assert shape.fields.tolist() == list(map(len, records))
    assert shape.ends.tolist() == (np.cumsum(list(map(len, lines))) - 1).tolist()


@pytest.mark.parametrize("block", [16, 2**20])
@pytest.mark.parametrize(
    "text",
    [
        "y;x\n1;1,5\n0;2,5\n1;3,5\n0;4,5\n1;2.5\n",
        "y;x\n1;1.5\n0;2.5\n1;3.5\n0;4.5\n1;2,5\n",
        'y,x,z\n1,"1,5",0.5\n0,"2,5",1.5\n',
    ],
)
def test_two_decimal_marks_in_one_file_are_refused(tmp_path, monkeypatch, text, block):
    monkeypatch.setattr(text_stream, "BLOCK_BYTES", block)
    assert "decimal mark" in fault(saved(tmp_path, text)).outward


def test_the_later_of_two_decimal_marks_is_the_one_named(tmp_path):
    assert "2.5" in str(fault(saved(tmp_path, "y;x\n1;1,5\n0;2.5\n")))


def test_a_value_after_the_last_column_is_not_lost(tmp_path):
    text = "y,x\n" + "1,2,\n0,3,\n" * 600 + "1,4,5\n"
    assert "1202" in str(fault(saved(tmp_path, text))).replace(",", "")


@pytest.mark.parametrize("row", [2, 9])
def test_a_header_row_that_holds_nothing(tmp_path, row):
    error = fault(saved(tmp_path, "title\n\ny,x\n1,2\n"), header_row=row)
    assert f"nothing in row {row}" in str(error)


@pytest.mark.parametrize("other", ["c", '"c"'])
def test_a_lone_return_in_a_note_reads_alike_with_and_without_quotes_elsewhere(tmp_path, other):
    assert at_site(saved(tmp_path, f"y,x,z\n1,2,a\rb\n0,3,{other}\n")).x[1].tolist() == [2, 3]
