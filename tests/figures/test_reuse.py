"""After an edit, a figure is either drawn again or is byte for byte what it would be."""

from offpolicy.figures.drawing import Drawing

from support import SMALL, run

ALGORITHMS = {"gtd": {"eta": [1, 4]}, "td": None}


def test_only_the_figures_that_an_edit_changes_are_drawn(monkeypatch):
    study = SMALL | {"grid": {"alpha": [2**-6, 2**-4], "lambda": 0}, "algorithms": ALGORITHMS}
    run(study, "out", figures=True)
    edited = study | {"algorithms": ALGORITHMS | {"td": {"alpha": [2**-7, 2**-5]}}}
    fresh = run(edited, figures=True)

    drawn, save = [], Drawing.save
    monkeypatch.setattr(Drawing, "save", lambda *a: (drawn.append(a[-1]), save(*a)))
    again = run(edited, "out", figures=True)
    assert {"sensitivity", "ranking"} <= set(drawn)
    assert not {"gradient_eta", "values"} & set(drawn)
    for file in fresh.folder.glob("figures/*"):
        assert (again.folder / "figures" / file.name).read_bytes() == file.read_bytes(), file.name
