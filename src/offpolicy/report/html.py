"""Writes a page as one file, with its figures, styles and script inside it."""

import base64
import io
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from PIL import Image

from offpolicy.analysis.ranking import MARGIN
from offpolicy.common.formatting import counted, format_error, format_value
from offpolicy.figures import topics
from offpolicy.figures.entries import FigureEntry
from offpolicy.report import wording
from offpolicy.report.answer import Answer
from offpolicy.report.terms import meanings
from offpolicy.report.verdict_words import VERDICTS

_IMAGE_BYTES = 7 << 20


def _templates() -> jinja2.Environment:
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {
        "error": format_error,
        "share": wording.share,
        "about_runs": wording.about_runs,
        "value": format_value,
        "shown": _shown,
        "verdict": VERDICTS.__getitem__,
    }
    templates.globals |= {"meanings": meanings, "counted": counted, "margin": MARGIN}
    return templates


def write_page(template: str, draft: Path, **values: object) -> None:
    """Fills in a template with `values`, and writes it as report.html in `draft`."""
    page = _templates().get_template(template).render(topics=topics, **values)
    (draft / "report.html").write_text(page, encoding="utf-8")


def for_a_notebook(answer: Answer) -> str:
    """Returns an answer as a piece of HTML, as the page starts with it."""
    return _templates().get_template("notebook.html").render(answer=answer)


def _shown(value: float, style: str) -> str:
    return format(value, style) if np.isfinite(value) else "–"


def embedded(entries: list[FigureEntry[Any]], folder: Path) -> list[dict[str, Any]]:
    """Returns what a page needs of each PNG in the folder: its topic, caption, size and bytes.

    The caption is in the file's metadata. All images shrink alike if together they are too large.
    """
    files = {folder / entry.png: entry for entry in entries if (folder / entry.png).is_file()}
    shrink = int(np.ceil(np.sqrt(sum(file.stat().st_size for file in files) / _IMAGE_BYTES)))
    figures = []
    for file, entry in files.items():
        with Image.open(file) as image:
            data = file.read_bytes()
            if shrink > 1:
                image.reduce(shrink).convert("RGB").quantize().save(buffer := io.BytesIO(), "png")
                data = buffer.getvalue()
            figures.append(
                {
                    "topic": entry.topic,
                    "pdf": file.relative_to(folder).with_suffix(".pdf").as_posix(),
                    "caption": image.info.get("Description", ""),
                    "size": image.size,
                    "data": base64.b64encode(data).decode(),
                }
            )
    return figures
