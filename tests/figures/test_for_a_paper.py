"""Checks what a caller of `plot` can change, and what a paper needs of a figure."""

import io
import shutil
from pathlib import Path

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest

import offpolicy
from offpolicy.figures.saving import make_drawings
from offpolicy.figures.styled_view import StyledView
from offpolicy.papers.registry import figures_of

from support import SMALL, assert_compiles, run, table

AWKWARD = r"_$\a$ #1 & {ρ ≤ 5%}^~"
pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def results():
    return run(SMALL | {"algorithms": SMALL["algorithms"] | {AWKWARD: {"algorithm": "etd"}}})


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def texts_of(figure):
    figure.draw_without_rendering()
    return [text for text in figure.findobj(plt.Text) if text.get_text() and text.get_visible()]


def test_labels_are_picked_ordered_renamed_and_coloured(results):
    _, ax = plt.subplots()
    labels = {"TDC": r"TDC($\lambda$)", "td": "TD"}
    results.plot("learning_curves", ax, labels=labels, colors={"gtd": "red", "TD": "C2"})
    lines, names = ax.get_legend_handles_labels()
    assert names[:2] == [text.get_text() for text in ax.legend().texts[:2]] == [*labels.values()]
    assert [line.get_color() for line in lines[:2]] == ["red", "C2"]
    best = table(results, "best").query("criterion == 'auc' and label == 'gtd'")
    winner = best["instance"][best["sweep_auc_mean"].idxmin()]
    stored = table(results, "rerun/curves").set_index("instance")["mean"][winner]
    np.testing.assert_array_equal(lines[0].get_ydata()[1:], stored)
    assert [ax.get_title() for ax in results.plot("sensitivity", labels=labels).axes] == names[:2]


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"labels": ["gdt"]}, "no label 'gdt'. Did you mean 'gtd'"),
        ({"labels": ["gtd", "TDC"]}, "has a label twice"),
        ({"colors": ["red"]}, "is by label"),
        ({"colors": {"td": "reddish"}}, "'reddish' is no colour"),
    ],
)
def test_a_bad_choice_is_refused(results, choice, message):
    with pytest.raises(offpolicy.InputError, match=message):
        results.plot("learning_curves", **choice)


def test_every_figure_follows_the_choice_and_the_rcparams(results):
    # This font has no Greek letters and no raised minus sign.
    settings = {"font.family": "cmr10", "font.size": 7, "axes.formatter.use_mathtext": True}
    with mpl.rc_context(settings):
        for name in results.figures:
            texts = texts_of(results.plot(name, labels={"gtd": "ours", "td": "theirs"}))
            assert {tuple(text.get_fontfamily()) for text in texts} == {("cmr10",)}, name
            assert {text.get_fontsize() for text in texts} <= {7, 7 * 0.833}, name
            assert not [t for t in texts if "#1" in t.get_text() or "TD(" in t.get_text()], name
    with mpl.rc_context({"figure.figsize": (3.3, 2.2)}):
        assert results.plot("learning_curves").get_size_inches().tolist() == [3.3, 2.2]


def test_no_matplotlibrc_changes_a_saved_figure(results):
    view = StyledView(results.folder)
    drawing = make_drawings(view, figures_of(view.outline))["learning_curves"]
    drawing.save(Path(), "plain")
    settings = {"axes.formatter.use_mathtext": True, "text.usetex": True, "savefig.bbox": "tight"}
    with mpl.rc_context(settings | {"axes.facecolor": "black", "xtick.labelsize": 30}):
        drawing.save(Path(), "styled")
    assert Path("plain.png").read_bytes() == Path("styled.png").read_bytes()


@offpolicy.algorithm
def shrink(s, t, alpha):
    s.w *= 1 - alpha


def test_wider_limits_uncover_the_stored_data():
    alphas = {"fast": 0.1, "slow": 0.001, "growing": 2.05}
    rules = {name: {"algorithm": shrink, "alpha": alpha} for name, alpha in alphas.items()}
    results = run({"task": "two_state", "runs": 2, "steps": 1000, "algorithms": rules})
    figure = results.plot("learning_curves")
    (ax,) = figure.axes
    drawn = np.concatenate([line.get_ydata() for line in ax.lines if line.get_label() in alphas])
    stored = table(results, "rerun/curves")["mean"]
    assert (drawn.min(), drawn.max()) == (stored.min(), stored.max())
    assert stored.min() < 1e-40 < ax.get_ylim()[0] < ax.get_ylim()[1] < 1e20 < stored.max()
    (mark,) = (line for line in ax.lines if line.get_marker() == "^")
    assert len(mark.get_xdata()) == 1
    ax.set_ylim(1e-50, 1e30)
    figure.draw_without_rendering()
    assert len(mark.get_xdata()) == 0, "nothing is above the scale now"


def test_a_saved_page_has_no_type_3_font(results):
    results.plot("sensitivity").savefig(pdf := io.BytesIO(), format="pdf")
    assert b"/Type3" not in pdf.getvalue()
    assert b"/CIDFontType2" in pdf.getvalue()


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not on the PATH")
def test_pgf(results):
    with mpl.rc_context({"pgf.texsystem": "pdflatex"}):
        figure, axes = plt.subplots(1, 3)
        results.plot("sensitivity", axes[0], panel=0)
        results.plot("ranking", axes[1], labels={"td": r"TD($\lambda$), β", AWKWARD: None})
        results.plot("learning_curves", axes[2])
        axes[2].legend()
        figure.savefig("figure.pgf")
        figure.savefig("figure.png")
    assert Path("figure.pgf").read_text().isascii()
    assert_compiles("figure.pgf")
