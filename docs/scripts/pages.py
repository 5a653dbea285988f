"""Runs the code of a page as a reader would, from the folder examples/.

A block marked `sh` or `python` is run, unless it shows a file. A `text` block straight after it is
its output. A block marked `bash` is not run, since it needs a cluster or a new environment.
"""

import contextlib
import io
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parents[2]
_BLOCK = re.compile(
    r"(?P<mark><!-- [^\n]* -->\n)?^```(?P<language>\w+)\n(?P<code>.*?)^```\n"
    r"(?:\n```text\n(?P<output>.*?)^```\n)?",
    re.DOTALL | re.MULTILINE,
)
# These lines name the reader's own folders.
_PLACES = re.compile(r"^(Results are in|Open /|Each task's own report|Disk ).*\n", re.MULTILINE)


@dataclass
class Example:
    language: str
    code: str
    output: str | None
    span: tuple[int, int]  # Of the output, in the page.
    is_slow: bool  # It is marked `<!-- slow -->`, so `make test` only plans it.


def examples(text):
    return [
        Example(
            m["language"], m["code"], m["output"], m.span("output"), "slow" in (m["mark"] or "")
        )
        for m in _BLOCK.finditer(text)
        if m["language"] in ("sh", "python") and "generated" not in (m["mark"] or "")
    ]


def blocks(page, language):
    """Returns the code of each block in one language. `page` is a path within docs/."""
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def working_folder(top):
    """Copies what a clone has for a reader, and returns the copy of examples/."""
    for name in ("examples", "config"):
        shutil.copytree(ROOT / name, top / name, ignore=shutil.ignore_patterns("results"))
    return top / "examples"


def _offpolicy(*arguments):
    command = [sys.executable, "-m", "offpolicy", *arguments]
    return subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)


def output_of(example, names, offpolicy=_offpolicy):
    """Runs an example in the current folder. A page's Python blocks share the `names`."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        if example.language == "python":
            exec(example.code, names)
        else:
            for line in example.code.splitlines():
                program, *arguments = shlex.split(line, comments=True)
                if program == "python":
                    exec(Path(*arguments).read_text(encoding="utf-8"), {})
                else:
                    print(offpolicy(*arguments).stdout)
    return as_shown(printed.getvalue())


def as_shown(printed):
    return re.sub(r"\n{3,}", "\n\n", _PLACES.sub("", printed)).strip("\n") + "\n"
