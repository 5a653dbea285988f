"""One table in every format, and the formats that are refused."""

import gzip
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from offpolicy import InputError
from offpolicy.inputs import formats, sheets
from offpolicy.inputs import headers as layout
from offpolicy.inputs.cells import cell_flag, is_missing, trimmed

from plain import no_warnings

FRAME = pd.DataFrame(
    {
        "state": ["low", "high", "low"],
        "next": [1, None, 0],
        "reward": [0.1, -2.5, 1e-7],
        "done": [False, True, False],
    }
)
ARRAYS = {name: np.array(FRAME[name].tolist()) for name in FRAME}
SAVERS = {
    "t.csv": lambda path: FRAME.to_csv(path, index=False),
    "t.csv.gz": FRAME.to_csv,
    "t.xlsx": FRAME.to_excel,
    "offset.xlsx": lambda path: FRAME.to_excel(path, index=False, startrow=2, startcol=6),
    "t.jsonl": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "t.jsonl.gz": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "t.json": lambda path: FRAME.to_json(path, orient="records", lines=True),
    "t.feather": FRAME.to_feather,
    "t.parquet": FRAME.to_parquet,
    "t.npz": lambda path: np.savez(path, **ARRAYS),
    "t.mat": lambda path: savemat(path, ARRAYS),
    "cells.mat": lambda path: savemat(path, ARRAYS | {"state": ARRAYS["state"].astype(object)}),
    "struct.mat": lambda path: savemat(
        path, {"log": ARRAYS}, do_compression=True, oned_as="column"
    ),
    "rows.mat": lambda path: savemat(path, {"log": FRAME.to_records(index=False)}),
}


def read(name):
    return formats.read_data(Path(name), sheets.KnownColumns.named("state"))


@pytest.mark.parametrize("name", SAVERS)
def test_formats(name):
    SAVERS[name](name)
    with no_warnings():
        sheet = read(name)
    assert list(sheet.columns) == list(FRAME) and sheet.shape is None
    assert sheet.read("state", trimmed).tolist() == ["low", "high", "low"]
    assert sheet.read("next", is_missing).tolist() == [False, True, False]
    assert sheet.numbers("next", if_empty=7).tolist() == [1, 7, 0]
    assert sheet.numbers("reward").tolist() == [0.1, -2.5, 1e-7]
    assert sheet.read("done", cell_flag).tolist() == [False, True, False]


def test_a_lone_matlab_array_keeps_its_shape():
    savemat("x.mat", {"x": np.ones((3, 3, 1))})
    assert read("x.mat").shape == (3, 3, 1)


class Tripwire:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("t.pkl", pickle.dumps(Tripwire(), 0), "pickle files are not read"),
        ("t.csv", pickle.dumps(Tripwire()), "pickle files are not read"),
        ("t.npy", pickle.dumps(Tripwire(), 0), "cannot be read"),
        ("t.pkl.gz", gzip.compress(pickle.dumps(Tripwire())), "pickle files are not read"),
        ("t.h5", b"\x89HDF\r\n", "cannot be read"),
        ("t.mat", b"MATLAB 7.3 MAT-file", "MATLAB 7.3 .*-v7"),
        ("t.xls", b"\xd0\xcf\x11\xe0", "Excel 97"),
        ("t.json", b'[{"state": 0}]', "JSON files are not read"),
        ("t.html", b"state\n0\n", r"\.html files are not read. Save it as CSV"),
        ("t.csv", b"PK\x03\x04", "zip files"),
        ("t.jsonl", b'{"state": 0}\n{"state": ', "line 2: is not a JSON object"),
        ("t.csv.gz", gzip.compress(b"state\n0\n")[:-9], "cannot be read"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals(name, content, message):
    Path(name).write_bytes(content)
    with pytest.raises(InputError, match=rf"^{name}.*{message}"):
        read(name)
    assert not Path("unpickled").exists()


def test_the_limit_holds_after_unpacking(monkeypatch):
    monkeypatch.setattr(sheets, "MAX_BYTES", 1000)
    Path("t.csv.gz").write_bytes(gzip.compress(b"0\n" * 1000))
    with pytest.raises(InputError, match="unpacks to more than the limit"):
        read("t.csv.gz")


def test_workbooks_with_several_sheets_or_errors():
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    for row in (["state", "next"], [0, "#REF!"]):
        (book["log"] if "log" in book else book.create_sheet("log")).append(row)
    book.save("t.xlsx")
    with pytest.warns(UserWarning, match="ignored the sheet 'Sheet'"):
        assert read("t.xlsx").cell("next", 0) == "#REF!"
    book.copy_worksheet(book["log"])
    book.save("t.xlsx")
    with pytest.raises(InputError, match="sheets 'log', 'log Copy'"):
        read("t.xlsx")


def test_a_comma_that_may_mark_thousands():
    Path("t.csv").write_text("state;x;y\n0;1,250;1,250\n1;2;0,5\n")
    sheet = read("t.csv")
    with pytest.warns(UserWarning, match="read as 1.250, not as 1250"):
        assert sheet.numbers("x").tolist() == [1.25, 2]
    with no_warnings():
        assert sheet.numbers("y").tolist() == [1.25, 0.5]


@pytest.mark.filterwarnings("ignore::offpolicy.common.errors.InputWarning")
@given(st.text(",;\t\n #\"'a07.", max_size=8), st.sampled_from(",;\t"))
def test_arrow_and_the_row_reader_agree(odd, delimiter):
    def contents():
        try:
            sheet = layout.from_text(Path("t.csv"), text, ["state"])
        except InputError as error:
            return str(error)
        return sheet.lines.tolist(), [sheet.read(name, trimmed).tolist() for name in sheet.columns]

    text = ("\nstate,next\n" + "007, a\n" * 70).replace(",", delimiter) + f"{odd}\n1{delimiter}\n"
    quick = contents()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(layout, "regular_columns", lambda *_: None)
        assert quick == contents()


def test_libraries_are_imported_only_for_their_formats():
    FRAME.to_parquet("t.parquet")
    program = """
import pathlib, sys
import offpolicy.experiment.reading
from offpolicy.inputs.formats import read_data
from offpolicy.inputs.sheets import KnownColumns
read_data(pathlib.Path("t.parquet"), KnownColumns.named())
print(*{"openpyxl", "scipy", "gymnasium", "pandas"} & sys.modules.keys())
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == ""
