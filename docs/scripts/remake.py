"""Runs the guide and the gallery, and puts their real output and pictures in the docs.

A picture comes from the file that is named above it:
`<!-- picture: results/a/report.html -->`.
"""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

import matplotlib
import pypdfium2
from pages import ROOT, examples, output_of, working_folder
from PIL import Image
from playwright.sync_api import sync_playwright

PAGES = [*sorted(ROOT.glob("docs/guide/*.md")), ROOT / "docs/gallery.md"]
PICTURE = re.compile(r"<!-- picture: (.*?) -->\n.*?images/([\w/]+\.png)")
WIDEST, COLOURS = 900, 48  # These keep a picture at some tens of kilobytes.


def screenshot(page_file):
    """Returns a picture of a report's first screen."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1150, "height": 900})
        page.goto(page_file.absolute().as_uri())
        page.screenshot(path=page_file.with_suffix(".png"))
    return page_file.with_suffix(".png")


def copy_small(source, copy):
    if source.suffix == ".pdf":
        picture = pypdfium2.PdfDocument(source)[0].render(scale=3).to_pil()
    else:
        picture = Image.open(screenshot(source) if source.suffix == ".html" else source)
    picture = picture.convert("RGB")
    picture.thumbnail((WIDEST, WIDEST), Image.Resampling.LANCZOS)
    picture.quantize(COLOURS, Image.Quantize.FASTOCTREE).save(copy, optimize=True)


def remake(page):
    text, names = page.read_text(encoding="utf-8"), {}
    with matplotlib.rc_context():
        outputs = [(example, output_of(example, names)) for example in examples(text)]
    for example, output in reversed(outputs):
        if example.output is not None:
            text = text[: example.span[0]] + output + text[example.span[1] :]
    page.write_text(text, encoding="utf-8")
    for source, name in PICTURE.findall(text):
        copy_small(Path(source), ROOT / "docs/images" / name)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as top, contextlib.chdir(working_folder(Path(top))):
        for page in PAGES:
            remake(page)
