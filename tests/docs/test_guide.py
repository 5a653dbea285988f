"""Each page of the guide runs, and prints what it shows. `make docs` brings a page up to date."""

import re
from pathlib import Path

import matplotlib
import pytest
from pages import examples, output_of, working_folder

from support import ROOT, warm_command


def planned(_, *arguments):
    return warm_command("plan", arguments[0])


def without_timings(output):
    """Leaves out what depends on the machine: estimates of cost, and rounding errors."""
    return re.sub(r"\(differs by .*\)", "", output.partition("\nShards ")[0])


@pytest.mark.filterwarnings("error::offpolicy.common.errors.InputWarning")
@pytest.mark.parametrize("page", sorted(ROOT.glob("docs/guide/*.md")), ids=lambda page: page.stem)
def test_a_page_prints_what_it_shows(page, monkeypatch):
    monkeypatch.chdir(working_folder(Path.cwd()))
    text, names = page.read_text(encoding="utf-8"), {}
    assert examples(text)
    with matplotlib.rc_context():
        for example in examples(text):
            if example.is_slow:  # test_collision.py and test_installed.py compare these.
                assert "Instances" in output_of(example, names, planned)
                continue
            printed = output_of(example, names, warm_command)
            if example.output is not None:
                assert without_timings(printed) == without_timings(example.output)
    for source in re.findall(r"<!-- picture: (.*?) -->", text):
        assert Path(source).exists() or any(example.is_slow for example in examples(text))
    for figure in Path().glob("*.pdf"):
        assert b"/Type3" not in figure.read_bytes()
