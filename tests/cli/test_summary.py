"""The cohort's table, after people and spreadsheets have had it."""

import codecs
import csv
import io

import pytest

from csi_gpu.cli import summary

NOTE = '=moved; "again",\nsoon'


def row(name, pdff):
    return {"name": name, "status": "done", "input": f"/in/{name}.mat", "median_pdff": pdff}


def updated(folder, *rows):
    table = summary.read(folder)
    table.update(rows)
    (folder / "summary.csv").write_bytes(data := table.encoded())
    return data


def parsed(data, delimiter=","):
    return list(csv.reader(io.StringIO(data.decode("utf-8-sig"), newline=""), delimiter=delimiter))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(("delimiter", "mark"), [(",", "."), (";", ","), ("\t", ","), (",", ",")])
def test_it_survives_a_spreadsheet(tmp_path, encoding, delimiter, mark):
    header, *rows = parsed(updated(tmp_path, row("Müller_肝", 0.25), row("007", -0.5)))
    for own in rows:
        own[0], own[4] = own[0].lstrip("0"), own[4].replace(".", mark)
    table = [["Liver study"], ["Status", *header, "age"], *([NOTE, *x, "-4"] for x in rows[::-1])]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([*table, [""] * 5, ["to do: 12"]])
    (tmp_path / "summary.csv").write_bytes(text.getvalue().encode(encoding, "replace"))

    data = updated(tmp_path, row("Müller_肝", 0.125), row("new", 0.75))
    assert data.startswith(codecs.BOM_UTF8)
    title, names, *rows = parsed(data, delimiter)
    assert [title, names] == table[:2]
    assert [(x[0], x[1], x[5].replace(mark, "!"), x[-1]) for x in rows] == [
        (NOTE, "Müller_肝", "0!125", "-4"),
        (NOTE, "7", "-0!5", "-4"),
        ("to do: 12", "", "", ""),
        ("", "new", "0!75", ""),
    ]


def test_plain_names_need_no_mark_and_alike_ones_stay_apart(tmp_path):
    assert updated(tmp_path, row("b", 0.1), row("a", 0.2)).startswith(b"name,status,")
    updated(tmp_path, row("肝", 0.1))
    names = [x[0] for x in parsed(updated(tmp_path, row("脾", 0.2), row("=1", 0.3)))[1:]]
    assert names == ["'=1", "a", "b", "肝", "脾"]


def test_another_table_is_refused(tmp_path):
    (tmp_path / "summary.csv").write_text("name,age\nA,3\n")
    with pytest.raises(FileExistsError, match="not a batch summary"):
        summary.read(tmp_path)
