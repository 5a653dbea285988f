import itertools

import matplotlib.pyplot as plt
import numpy as np
import pytest

import offpolicy
from offpolicy.common.errors import InputWarning
from offpolicy.figures.drawing import Drawing
from offpolicy.figures.fonts import USUAL_FONT, fonts_for
from offpolicy.figures.selection_figures import expected_best
from offpolicy.figures.style import label_styles

from support import SMALL, run


@offpolicy.algorithm
def plain(s, t, damping, size="small", capped=False):
    step = damping * (0.01 if size == "small" else 0.1)
    s.w += (
        step
        * (min(t.rho, 1) if capped else t.rho)
        * (t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x)
        * t.x
    )


AWKWARD = ["$\\frac{", "_hidden", "a/b {c} 'd' \"e\"", "<b>&amp;", "very long " * 12]
OPTIONS = {"size": ["small", "$large"], "capped": [True, False]}
STUDIES = {
    "one of everything": {
        "runs": 1,
        "steps": 1,
        "algorithms": {"td": {"alpha": 0.1, "lambda": 0.5}},
    },
    "all diverged": {"grid": {"alpha": [1e30, 1e40], "lambda": [0, 1]}},
    "thirty labels": {
        "algorithms": {x: {"algorithm": "td"} for x in [*AWKWARD, *map(str, range(25))]}
    },
    "own rule without α or λ": {
        "algorithms": {"td": None, "mine": {"algorithm": plain, "damping": [0.5, 1]} | OPTIONS}
    },
    "several targets, by √PBE alone": {"task": "rooms", "measures": "pbe", "algorithms": "etd"},
}


def assert_tidy(figure, name):
    """Checks that nothing leaves the page, and that no two panels or legends touch."""
    figure.draw_without_rendering()
    boxes = [part.get_tightbbox() for part in (*figure.axes, *figure.legends)]
    page = figure.bbox.padded(1)
    assert all(page.contains(*box.min) and page.contains(*box.max) for box in boxes), name
    assert not any(a.padded(-1).overlaps(b) for a, b in itertools.combinations(boxes, 2)), name
    plt.close(figure)


@pytest.fixture
def pages(monkeypatch):
    """Lists each page that is laid out, with its drawing, so that none need be laid out twice."""
    found, final_page = [], Drawing.final_page

    def keeping(drawing):
        page = final_page(drawing)
        found.append((page, drawing))
        return page

    monkeypatch.setattr(Drawing, "final_page", keeping)
    return found


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("study", STUDIES)
def test_any_experiment_gets_tidy_figures(study, pages):
    results = run(SMALL | STUDIES[study], figures=True)
    assert {"sensitivity", "waterfall", "learning_curves", "ranking"} <= results.figures.keys()
    assert {path.stem for path in results.folder.glob("figures/*.pdf")} == results.figures.keys()
    assert not {"emphatic_beta", "gradient_pairs", "tdrc"} & results.figures.keys()
    assert ("own_parameters" in results.figures) == study.startswith("own")
    assert len(pages) == len(results.figures)
    for page, drawing in pages:
        with drawing._in_our_style():  # As it is saved.
            assert_tidy(page, drawing.caption)
    assert_tidy(results.plot("sensitivity"), "in a notebook")


def test_every_point_is_drawn_or_marked():
    results = offpolicy.sweep(
        "td", alpha="2^-6 .. 2^2", lambda_=0, runs=3, steps=3000, progress=False
    )
    summary, (_, ax) = results.table("summary").to_pandas(), plt.subplots()
    assert results.plot("sensitivity", ax) is ax.figure
    marks = {
        line.get_marker(): line.get_xdata().tolist()
        for line in ax.lines
        if line.get_marker() in "x^"
    }
    shown, diverged = summary["auc_mean"] < ax.get_ylim()[1], np.isinf(summary["auc_mean"])
    assert marks == {
        "x": summary["alpha"][diverged].tolist(),
        "^": summary["alpha"][~shown & ~diverged].tolist(),
    }
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), summary["auc_mean"])
    assert ax.get_ylabel() == "mean √VE"
    assert not (np.log2(ax.get_xticks()) % 1).any()


def test_drawing_on_given_axes():
    results = run(SMALL)
    _, axes = plt.subplots(1, 3)
    results.plot("sensitivity", axes[:2])
    results.plot("sensitivity", axes[2], panel=1)
    assert [ax.get_title() for ax in axes] == ["Off-policy TD(λ)", "GTD(λ)", "GTD(λ)"]
    with pytest.raises(offpolicy.InputError, match="2 panels"):
        results.plot("sensitivity", axes[0])
    with pytest.raises(offpolicy.InputError, match="Did you mean 'waterfall'"):
        results.plot("waterfal")


def test_the_expected_best_is_the_mean_over_all_subsets():
    errors = np.random.default_rng(0).random(7)
    expected = [np.mean([min(x) for x in itertools.combinations(errors, k)]) for k in range(1, 8)]
    np.testing.assert_allclose(expected_best(errors, np.arange(1, 8)), expected)


def test_axes_suit_the_errors_and_the_algorithm():
    algorithms = {"td": {"alpha": 2**-4}, "lstd": {"alpha": 8}}
    results = run(
        {"task": "boyan", "runs": 3, "grid": {"lambda": [0, 1]}, "algorithms": algorithms}
    )
    td, lstd = results.plot("sensitivity").axes
    assert (td.get_xlabel(), lstd.get_xlabel()) == ("step size α", "inverse ridge α")
    assert td.get_yscale() == "log"
    start = results.table("curves")["mean"][0].as_py()
    assert results.plot("learning_curves").axes[0].get_ylim()[1] < start / 2
    (note,) = results.plot("fixed_points").axes[0].texts
    assert "error of 0" in note.get_text()
    plt.close("all")


def test_letters_get_a_font_or_a_warning():
    assert fonts_for(["TD(λ)"]) == (USUAL_FONT,)
    # Matplotlib's own STIX fonts have this script letter, and its usual font does not.
    assert len(fonts_for(["𝒜"])) == 2
    with pytest.warns(InputWarning, match="no font here has all the letters of 'a𘀀'"):
        fonts_for(["td", "a𘀀"])


def test_an_algorithm_keeps_its_colour_and_labels_differ():
    crowd = label_styles({str(k): "gtd" for k in range(29)} | {"gtd": "gtd"})
    assert crowd["gtd"] == label_styles({"td": "td", "gtd": "gtd"})["gtd"]
    assert len({repr(look) for look in crowd.values()}) == 30
