import shutil
from pathlib import Path

import pandas as pd
import pytest
from playwright.sync_api import sync_playwright

from offpolicy.common.tex import latex

from support import SMALL, assert_compiles, run, table

LABEL = "=</script><img src=x onerror=alert(1)> {{ 7*7 }} 50% & $_"
CHROMIUM = (
    shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
)


@pytest.fixture(scope="module")
def results():
    algorithms = SMALL["algorithms"] | {LABEL: {"algorithm": "etd"}}
    return run(SMALL | {"name": "<i>x</i>", "steps": 2000, "algorithms": algorithms}, figures=True)


@pytest.fixture
def page(results, tmp_path):
    """Opens the report alone in a folder, at the size of a phone. Fails on any error or request."""
    if not CHROMIUM:
        pytest.skip("Chromium is not on the PATH")
    address = shutil.copy(results.folder / "report.html", tmp_path)
    trouble = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=CHROMIUM)
        page = browser.new_page(viewport={"width": 375, "height": 700}, offline=True)
        for event in ("console", "pageerror", "dialog"):
            page.on(event, lambda what: trouble.append(what))
        page.on("request", lambda r: r.url == f"file://{address}" or trouble.append(r.url))
        page.goto(f"file://{address}")
        yield page
        browser.close()
    assert not trouble


def unfold(page):
    for heading in page.locator("main > details > summary").all():
        heading.click()


def test_it_fits_a_phone_and_labels_stay_text(page, results):
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
    assert page.inner_text("h1") == "<i>x</i>"
    assert LABEL in page.locator("#ranking .name").all_inner_texts()
    assert page.evaluate("[...document.images].filter(i => i.naturalWidth).length") == len(
        results.figures
    )
    best = table(results, "best").query("criterion == 'auc'").sort_values("sweep_auc_mean")
    assert f"{best.groupby('label')['rerun_auc_mean'].first().min():.3f}" in page.inner_text(
        "#answer"
    )
    unfold(page)
    assert page.evaluate("document.documentElement.scrollWidth") <= 375


def test_the_first_screen_of_a_laptop_has_the_answer(page):
    page.set_viewport_size({"width": 1366, "height": 650})
    assert 1 <= page.locator("#answer li").count() <= 5
    assert page.locator("img:visible").count() == 1
    box = page.locator("#first").bounding_box()
    assert box["y"] + box["height"] <= 650
    assert all(heading.endswith("?") for heading in page.locator("h2").all_inner_texts())
    assert not page.locator("details[open]").count()


def test_the_table_sorts(page):
    unfold(page)

    def errors():
        cells = page.locator("#winners > .tall tbody td:nth-child(3)").all_inner_texts()
        return list(map(float, cells))

    unsorted = errors()
    assert unsorted != sorted(unsorted)
    for descending in (False, True):
        page.locator("#winners .tall th").nth(2).click()
        assert errors() == sorted(unsorted, reverse=descending)


def test_the_explorer_follows_its_controls(page, results):
    unfold(page)
    drawn = set()
    for row in table(results, "best").query("criterion == 'auc'").itertuples():
        page.select_option("#algorithm", index=[LABEL, "td", "gtd"].index(row.label))
        page.select_option("#lambda", f"{row.lambda_:g}")
        assert f"{row.rerun_auc_mean:.3f}" in page.inner_text("#chosen")
        drawn |= {
            page.get_attribute(f"#{chart} .chosen", "points")
            for chart in ("sensitivity", "learning")
        }
    assert len(drawn) == 12
    assert "NaN" not in "".join(drawn)


def test_csv_and_latex(results):
    winners, best = (
        pd.read_csv(results.folder / "winners.csv"),
        table(results, "best"),
    )
    assert winners["rerun_auc_mean"].tolist() == pytest.approx(best["rerun_auc_mean"], rel=1e-12)
    assert set(winners["label"]) == {"td", "gtd", f"'{LABEL}"}
    text = (results.folder / "winners.tex").read_text()
    assert text.isascii()
    assert r"50\% \& \$\_" in text
    assert all(line.count(" & ") == 6 for line in text.splitlines() if line.endswith(r"\\"))
    assert_compiles(results.folder / "winners.tex")


def test_any_text_compiles():
    letters = [*range(0x600), *range(0x2000, 0x2300), 0x4E2D, 0x1F600, 0xD800]
    words = ["[a]", "*", "ρ≤1", "√", "√é", "e\u0301\u0302", "2⁻⁷₁", "\\input{x}", "a\n\nb"]
    rows = (latex(text) + r" \\" for text in [*map(chr, letters), *words])
    Path("table.tex").write_text("\n".join([r"\begin{tabular}{l}", *rows, r"\end{tabular}"]))
    assert latex("TD(λ), ρ ≤ 1") == r"TD($\lambda$), $\rho$ $\leq$ 1"
    assert_compiles("table.tex")
