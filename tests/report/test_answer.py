"""Checks that every display gives one ranking, and that it is sane, on generated studies."""

import html
import re
from collections import Counter
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import offpolicy
from offpolicy.cli.main import main
from offpolicy.report.folder_answer import answer_of
from offpolicy.report.page import write_report
from offpolicy.store.view import View

from support import ROOT, SMALL, run, stamps, table, warm_command, write

# Step sizes that do nothing, learn slowly, learn, blow up in some runs, and diverge.
ALPHAS = [1e-300, 2**-10, 2**-7, 2**-6, 2**-5, 2**-3, 2**-2, 2**-1, 1e9]


def generated(generator):
    algorithms = {
        f"rule{k}": {"algorithm": "td", "alpha": float(alpha)}
        for k, alpha in enumerate(generator.choice(ALPHAS, 5))
    }
    return {
        "task": str(generator.choice(["collision", "baird", "boyan"], p=[0.7, 0.1, 0.2])),
        "seed": int(generator.integers(100)),
        "runs": 4,
        "rerun_runs": int(generator.choice([3, 15])),
        "steps": 600,
        "criterion": str(generator.choice(["auc", "final"])),
        "grid": {"lambda": [[0.9], [0, 1]][generator.integers(2)]},
        "algorithms": algorithms,
    }


def shown_rankings(results):
    """Returns the tiers and labels when tuned, in the order of each display."""
    write_report(View(results.folder), [], results.folder)
    terminal = repr(results).split("Lowest error when tuned")[1].split("\n\n")[0]
    pages = (results.folder / "report.html").read_text(), results._repr_html_()
    cells = r'<td>(\d+|–)</td>\s*<td><span class="name">(rule\d)'
    latex = (results.folder / "winners.tex").read_text().replace("--", "–")
    return [
        re.findall(r"^(\d+|–) +(rule\d)", terminal, re.MULTILINE),
        *(re.findall(cells, page.split("</table>")[0]) for page in pages),
        re.findall(r"^(\d+|–) & (rule\d)", latex, re.MULTILINE),
    ]


def test_generated_studies_have_one_sane_ranking():
    generator, seen = np.random.default_rng(0), Counter()
    for _ in range(10):
        study = generated(generator)
        results, criterion = run(study), study["criterion"]
        ranking, *others = shown_rankings(results)
        assert others == [ranking] * 3
        assert len(ranking) == 5
        tiers = {label: int(tier) for tier, label in ranking if tier != "–"}
        assert list(tiers) == [label for _, label in ranking[: len(tiers)]]
        exported = pd.read_csv(results.folder / "winners.csv").dropna(subset="tuned_rank")
        exported = exported.sort_values("tuned_rank")
        assert list(zip(exported["label"], exported["tuned_tier"], strict=True)) == [*tiers.items()]
        stored = table(results, "statistics/tiers").query(
            "criterion == @criterion and at == 'best'"
        )
        assert tiers.items() <= stored.set_index("label")["tier"].to_dict().items()

        # What each label did, worked out from `best` alone.
        best = table(results, "best").query("criterion == @criterion")
        best = best.sort_values(f"sweep_{criterion}_mean", kind="stable").groupby("label").head(1)
        best = best.set_index("label")
        means = best[f"rerun_{criterion}_mean"]
        diverged = best["sweep_diverged_runs"] + best["rerun_diverged_runs"]
        start = results.trajectory("rule0", every=600)["ve"][0].as_py()
        assert set(tiers) == set(means.index[(means < 0.999999 * start) & (diverged == 0)])
        assert means[list(tiers)].is_monotonic_increasing
        assert list(tiers.values()) == sorted(tiers.values())

        answer = answer_of(results.folder)
        sentences, rows = " ".join(answer.sentences), answer.questions[0].rows
        assert 1 <= len(answer.sentences) <= 5
        assert not re.search(r"unknown|\b(nan|inf)\b", html.unescape(results._repr_html_()))
        for row in rows:
            counts = re.findall(r"(\d+) of \d+ runs", row.note)
            assert sum(map(int, counts)) == diverged[row.label]
            is_unmoved = best["alpha"][row.label] == ALPHAS[0]
            assert bool(re.search(f"{row.label}[^.]*weights do not move", sentences)) == is_unmoved
            if re.search(f"may suit[^.;]*{row.label}", " ".join([sentences, *answer.more])):
                assert row.label not in tiers
                assert not is_unmoved
                assert study["task"] != "baird" or best["lambda_"][row.label] > 0
                seen["advice"] += 1
            seen["unmoved"] += is_unmoved
        seen["diverged"] += diverged.any()
        seen["several tiers"] += len(set(tiers.values())) > 1
        seen["two questions"] += len(answer.questions) == 2
    assert len(+seen) == 5, seen


def test_the_criterion_chooses_what_is_shown_and_simulates_nothing():
    grid = {"alpha": "2^-7 .. 2^-1", "lambda": 0}
    study = {"task": "boyan", "runs": 10, "steps": 3000, "grid": grid, "algorithms": ["td"]}
    by_auc = repr(run(study, "out"))
    shards, best = stamps("out"), table("out", "best").set_index("criterion")
    assert best["alpha"]["final"] < best["alpha"]["auc"]
    results = run(study | {"criterion": "final"}, "out")
    assert stamps("out") == shards
    pd.testing.assert_frame_equal(table("out", "best").set_index("criterion"), best)
    write_report(View(results.folder), [], results.folder)
    error = f"{best['rerun_final_mean']['final']:.3f}"
    assert error not in by_auc
    for text in (repr(results), Path("out/report.html").read_text()):
        assert f"its final √VE is {error}" in text
    assert error in Path("out/winners.tex").read_text()

    winner = best["instance"]["final"]
    curve = table("out", "rerun/curves").query("instance == @winner")["mean"]
    np.testing.assert_array_equal(
        results.plot("learning_curves").axes[0].lines[0].get_ydata()[1:], curve
    )
    (axes,) = results.plot("sensitivity").axes
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), table("out", "summary")["final_mean"])
    assert axes.get_ylabel() == "final √VE"
    plt.close("all")
    assert results.trajectory("TD(λ)", every=500) == results.trajectory(winner, every=500)

    many = {key: value for key, value in study.items() if key != "task"} | {"tasks": ["boyan"]}
    compared = table(run(many | {"criterion": "final"}), "comparison")
    assert compared["error"].item() == best["rerun_final_mean"]["final"]
    with pytest.raises(offpolicy.InputError, match="Write `criterion: final`"):
        run(study | {"select_by": "final"})


def test_show_repeats_what_the_run_printed(capsys):
    keys = {key: value for key, value in SMALL.items() if key != "task"}
    write("two.yaml", keys | {"tasks": {"boyan": None, "a walk, long": {"task": "random_walk"}}})
    assert main(["show", "results/two"]) == 2
    assert "holds no finished results" in capsys.readouterr().err
    stopped_early = warm_command("run", "two.yaml", "--no-figures").stdout.strip()
    assert "has the lowest overall error on 2 tasks" in stopped_early
    assert repr(offpolicy.load("results/two")) == stopped_early
    results = run("two.yaml", "results/two")
    assert main(["show", str(results.folder)]) == 0
    assert capsys.readouterr().out.strip() == repr(results) == stopped_early

    assert list(results) == ["a walk, long", "boyan"]
    assert results["a walk, long"].folder == results["a walk-long"].folder
    with pytest.raises(offpolicy.InputError, match="Did you mean 'boyan'"):
        results["boyen"]
    with pytest.raises(offpolicy.InputError, match=r"as in results\['a walk, long'\]"):
        results.trajectory("td")
    with pytest.raises(offpolicy.InputError, match="has no label 'tb'"):
        results["boyan"].trajectory("tb")


def test_a_task_of_temporary_results_outlives_the_expression():
    keys = {key: value for key, value in SMALL.items() if key != "task"}
    assert run(keys | {"tasks": ["boyan"]})["boyan"].table("best").num_rows == 8


@pytest.mark.parametrize("name", ["format-1", "release-0.2/many", "release-0.2/own"])
def test_stored_folders_have_an_answer(name):
    assert "Lowest error when tuned" in repr(offpolicy.load(ROOT / "tests/stored" / name))
