"""YAML as people write it."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from offpolicy import InputError
from offpolicy.experiment.collection import read_experiments
from offpolicy.experiment.reading import default_folder, read_experiment
from offpolicy.inputs import numerals

from support import ROOT

CLEAN = """\
task: collision  # café
runs: 5
steps: 20000
grid:
  alpha: [0.03125, 0.5]
  lambda: [0.001]
algorithms:
  etd:
  tree_backup:
  proximal_gtd2: {eta: [1]}
"""


def read(text, encoding="utf-8", overrides=()):
    Path("study.yaml").write_bytes(text.encode(encoding, errors="replace"))
    experiment = read_experiment("study.yaml", overrides=overrides)
    instances = {name: label.ids.tolist() for name, label in experiment.labels.items()}
    return experiment.model.name, experiment.runs, experiment.schedule.steps, instances


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *(
            ("0.03125", x)
            for x in ("2^-5", "2**-5", "1/32", '"0.03125"', "2^−5", "2^(–5)", "2⁻⁵", "“2^-5”")
        ),
        *(("20000", x) for x in ("2e4", "20_000", "20,000", "'20000'", "20000.0", "2×10^4")),
        *(("lambda", x) for x in ("λ", "lambda_", "Lambda", "LAMBDA", "“lambda”")),
        ("[0.001]", "1e-3"),
        ("0.5]", ".5, 0.5]"),
        ("[0.03125, 0.5]", "0.5, 0.03125"),
        ("[0.03125, 0.5]", "[2^-1 … 2^-1, 2^-5]"),
        ("collision", "Collision"),
        ("task:", "TASK:"),
        ("runs: 5", "runs:\u00a05"),
        ("etd:", "Emphatic TD:"),
        ("etd:", "ETD(λ): {}"),
        ("tree_backup", "TB"),
        ("proximal_gtd2", "PGTD2"),
        ("{eta: [1]}", "{<<: [&a {η: 1}, {eta: 2}], <<: *a}"),
        ("{eta: [1]}", "{<<: {η: 7}, eta: 1}"),
        ("{eta: [1]}", "[{eta: 1, alpha: 0.5}, {eta: 1}]"),
        ("\n", "\r\n"),
        ("\n", "\r"),
        ("task", "---\ntask"),
        (CLEAN, f"```yaml\n{CLEAN}```\n"),
    ],
)
def test_spellings(old, new):
    assert read(CLEAN.replace(old, new)) == read(CLEAN)


@pytest.mark.parametrize(
    "encoding",
    ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1253", "shift_jis", "gbk"],
)
def test_encodings_with_greek(encoding):
    assert read(CLEAN.replace("lambda", "λ"), encoding) == read(CLEAN)


@pytest.mark.parametrize("encoding", ["cp1252", "mac_roman", "cp437"])
def test_western_code_pages(encoding):
    assert read(CLEAN, encoding) == read(CLEAN)


@pytest.mark.parametrize("override", ["grid.alpha=2^-3", "grid={α: 1/8}", "GRID.Alpha=[0.125]"])
def test_nested_overrides(override):
    assert read(CLEAN, overrides=[override]) == read(CLEAN.replace("[0.03125, 0.5]", "0.125"))


def test_an_override_finds_an_algorithm_by_any_of_its_names():
    found = read(
        CLEAN.replace("proximal_gtd2", "PGTD2"), overrides=["algorithms.proximal_gtd2.eta=4"]
    )
    assert found == read(CLEAN.replace("[1]", "4"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("steps", "stpes", "line 3: stpes: unknown key. Did you mean 'steps'"),
        ("runs: 5", "runs: 5\nruns: 6", "line 3: 'runs' repeats line 2"),
        ("runs: 5", "runs: 5\nRuns: 6", "line 3: Runs: repeats 'runs'"),
        ("  lambda", "  λ: 1\n  lambda", "line 7: grid.lambda: repeats"),
        ("  lambda", "  lamda", "line 6: grid.lamda: unknown key. Did you mean 'lambda'"),
        ("tree_backup", "tree_bakcup", "line 9: .*unknown algorithm .*Did you mean 'tree_backup'"),
        ("tree_backup", "Emphatic TD", "line 9: .*repeats 'algorithms.etd'"),
        ("{eta: [1]}", "", "line 10: algorithms.proximal_gtd2: 'eta' is missing"),
        ("etd:", "etd: {eta: 1}", "line 8: .*etd has no such parameter"),
        ("0.001", "1.5", r"line 6: grid.lambda\[0\]: 1.5 is out of range. .* 0 to 1"),
        ("0.5]", "0]", "line 5: .*above 0"),
        ("0.5]", ".nan]", "line 5: .*not a finite number"),
        ("0.5]", "2^9999]", "line 5: .*not a finite number"),
        ("[0.001]", "yes", "line 6: grid.lambda: 'yes' is a boolean"),
        ("[0.001]", "0,9", "line 6: .*Write 0.9"),
        ("[0.001]", "[]", "line 6: .*no values"),
        ("[0.001]", "0 .. 1", "line 6: .*not a range"),
        ("runs: 5", "runs: true", "line 2: runs: 'true' is a boolean"),
        ("runs: 5", "runs: 2.5", "line 2: runs: .*not a whole number"),
        ("runs: 5", "runs: 0", "line 2: runs: .*out of range"),
        ("20000", "20.000", "line 3: steps: .*ambiguous"),
        ("collision", "colision", "line 1: task: .*Did you mean 'collision'"),
        ("collision", "nowhere.yaml", "line 1: task: there is no file"),
        ("runs: 5", "select_by: pbe", "line 2: select_by: .*Add it to `measures`"),
        ("  alpha", "\talpha", "line 5: .*not tabs"),
        ("0.5]", "0.5", "line 6: not YAML"),
        ("[1]", "*eta", "line 10: .*no anchor"),
        ("task: collision", "", "'task' is missing"),
        (CLEAN, "", "'task' is missing"),
        (CLEAN, "- td", "expected keys"),
    ],
)
def test_faults_name_the_place_and_the_cure(old, new, message):
    with pytest.raises(InputError, match=rf"^study\.yaml.*{message}"):
        read(CLEAN.replace(old, new))


BOMB = "a0: &a0 [1, 1]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(15))
LADDER = "a0: &a0 1\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(50))


@pytest.mark.parametrize(
    "text",
    [
        CLEAN + "#" * (3 << 20),
        "a: " + "[" * 100_000,
        BOMB,
        LADDER,
        CLEAN.replace("[1]", "2^-999999999 .. 2^0"),
        CLEAN.replace("{eta: [1]}", "{eta: &r 2^-900 .. 2^0, alpha: *r, lambda: *r}"),
        CLEAN.replace("20000", "1e12"),
        CLEAN.replace("20000", "1e8")
        .replace("runs: 5", "runs: 1e5")
        .replace("[1]", "2^-90 .. 2^0"),
    ],
    ids=["size", "nesting", "aliases", "nested aliases", "range", "instances", "steps", "work"],
)
def test_limits(text):
    with pytest.raises(InputError, match="limit"):
        read(text)


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_any_float_reads_back(value):
    assert numerals.number(repr(value)) == value


@given(
    st.integers(0, len(CLEAN)), st.integers(0, 6), st.text(":-[]{},&*!|>'\"#\n ^.e0λ", max_size=5)
)
def test_a_slip_of_the_keyboard_gives_an_experiment_or_a_message(position, lost, typed):
    try:
        assert read(CLEAN[:position] + typed + CLEAN[position + lost :])[3]
    except InputError as error:
        assert str(error).startswith("study.yaml")


def test_labels_stay_text_and_names_stay_inside_results():
    labels = "".join(f"  {label}: {{algorithm: td}}\n" for label in ("no", "1e3", "007"))
    assert {"no", "1e3", "007"} < read(CLEAN + labels + "name: ../../up")[3].keys()
    assert (
        default_folder(read_experiment("study.yaml").name).resolve().parent
        == Path("results").resolve()
    )


@pytest.mark.parametrize("path", sorted(ROOT.glob("config/*.yaml")), ids=lambda path: path.stem)
def test_the_shipped_experiments_are_valid(path):
    for each in read_experiments(path).by_folder.values():
        assert each.instances == 21_888 if "rooms" in path.stem else each.instances > 0
