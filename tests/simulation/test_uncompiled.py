"""Rules that cannot be compiled, or whose kernel cannot be trusted, still give NumPy's numbers."""

import dataclasses
import pickle
import sys
import threading
from collections import deque
from pathlib import Path

import numpy as np
import pytest

import offpolicy
from offpolicy.common.errors import InputWarning
from offpolicy.experiment.reading import read_experiment
from offpolicy.simulation.verification import verify_rules

from support import assert_same_tables, command, run, stamps, table, warm_command, write

pytestmark = [
    pytest.mark.filterwarnings("ignore::offpolicy.common.errors.InputWarning"),
    pytest.mark.usefixtures("no_statistics"),
]
TINY = {"task": "collision", "runs": 2, "steps": 150}
ALPHAS = [2**-6, 2**-3]


def delta(w, t):
    return t.r + t.gamma_next * (w @ t.x_next) - w @ t.x


def verified(rule, **grid):
    keys = TINY | {"algorithms": {"mine": {"algorithm": rule, "alpha": ALPHAS} | grid}}
    return verify_rules(read_experiment(keys)).labels["mine"].program


def errors(results, label):
    return table(results, "summary").query("label == @label")[["auc_mean", "final_stderr"]]


@offpolicy.algorithm
class Queued:
    def __init__(self):
        self.steps = None

    def __call__(self, s, t, alpha, n):
        self.steps = self.steps or deque(maxlen=n)
        self.steps.appendleft(t)
        total = 0
        for u in self.steps:
            total = u.rho * (delta(s.w, u) + u.gamma_next * total)
        if len(self.steps) == n:
            s.w += alpha * total * u.x


@pytest.mark.parametrize("task", ["collision", "rooms"])
def test_a_class_is_made_anew_for_each_instance_run_and_target(task):
    keys = TINY | {"task": task, "steps": 500, "grid": {"alpha": ALPHAS, "n": [1, 3]}}
    with pytest.warns(
        InputWarning, match=r"(?s)mine runs uncompiled.* CPU time.*line \d+: 'steps'"
    ):
        results = run(keys | {"algorithms": {"nstep_td": None, "mine": {"algorithm": Queued}}})
    assert errors(results, "mine")["auc_mean"].nunique() == 4
    np.testing.assert_allclose(errors(results, "mine"), errors(results, "nstep_td"), rtol=1e-9)


def test_a_class_that_keeps_nothing_compiles_and_is_left_as_it_was():
    scale = [1.0]

    @offpolicy.algorithm
    class Scaled:
        def __init__(self):
            self.scale = scale[0]

        def __call__(self, s, t, alpha):
            s.w += self.scale * alpha * delta(s.w, t) * t.x

    before = verified(Scaled)
    assert not before.obstacle
    scale[0] = 2.0
    assert verified(Scaled).digest != before.digest


def test_two_closures_of_one_function_both_count():
    def times(factor):
        return lambda value: factor * value

    def made(first, second):
        def rule(s, t, alpha):
            s.w += alpha * first(second(t.r)) * np.sort(t.x)

        return rule

    digests = {verified(made(times(2), times(factor))).digest for factor in (2, 3, 3)}
    assert len(digests) == 2


def by_type(s, t, alpha):
    s.w += alpha * len(t.r.hex()) * delta(s.w, t) * t.x


def by_a_symbol_s_attribute(s, t, alpha):
    s.w += alpha * (1 if hasattr(t.r, "content") else 2) * delta(s.w, t) * t.x


def by_type_later(s, t, alpha):
    s.w += alpha * (t.step > 5000 and type(t.r) is np.float64) * t.x


def other_arguments(s, t, alpha):
    s.w += alpha * np.sum(t.x, initial=1) * t.x


def swallowing(s, t, alpha):
    try:
        scale = np.sort(s.w)[0] + 1
    except Exception:
        scale = 1
    s.w += alpha * scale * delta(s.w, t) * t.x


def zero_times_inf(s, t, alpha):
    s.w += alpha * t.rho * (delta(s.w, t) / t.pi) * t.x


def never_finite(s, t, alpha):
    s.w += alpha * t.x / (s.w @ t.x)


def steered(s, t, alpha):
    s.w += alpha * delta(s.w, t) * t.past(abs(s.w.sum())).x


def unbounded(s, t, alpha):
    s.w += alpha * delta(s.w, t) * t.x
    while s.w @ s.w > 1:
        s.w /= 2


@pytest.mark.parametrize(
    ("rule", "reason"),
    [
        (by_type, ".hex cannot be compiled"),
        (by_a_symbol_s_attribute, "differs from NumPy"),
        (by_type_later, "value's type"),
        (other_arguments, "these arguments"),
        (swallowing, "`except`"),
        (zero_times_inf, "nothing to compare"),
        (never_finite, "nothing to compare"),
        (steered, "depends on the weights"),
        (unbounded, "too many ways"),
    ],
)
def test_what_falls_back(rule, reason):
    with pytest.warns(InputWarning, match=f"test_uncompiled.py, line .*{reason}"):
        assert not verified(rule).graphs


def test_chaos_is_no_fault_of_the_kernel():
    def logistic(s, t, alpha):
        s.w = alpha * (s.w + 1e-3) * (1 - s.w) + 1e-5

    assert not verified(logistic, alpha=[2.5, 3.9]).obstacle


def test_a_rule_that_cannot_be_copied_compiles_or_is_refused():
    lock = threading.Lock()

    def locked(s, t, alpha, sorts=False):
        with lock:
            s.w += alpha * (np.sort(t.x) if sorts else t.x)

    assert verified(locked).graphs
    with pytest.raises(offpolicy.InputError, match="cannot be sent to a job"):
        verified(locked, sorts=True)


@dataclasses.dataclass(frozen=True)
class Settings:
    scale: float = 0.5


SETTINGS = Settings()


def test_settings_outside_the_rule_compile_however_they_are_found():
    def by_name(s, t, alpha):
        s.w += alpha * SETTINGS.scale * t.x

    def looked_up(s, t, alpha):
        s.w += alpha * globals()["SETTINGS"].scale * t.x

    assert verified(by_name).graphs
    assert verified(by_name).digest == verified(looked_up).digest


def test_an_error_of_a_library_on_a_diverged_instance_is_divergence():
    import scipy.linalg

    def rule(s, t, alpha):
        s.w += alpha * t.rho * delta(s.w, t) * t.x
        scipy.linalg.norm(s.w * s.w * s.w)

    summary = table(offpolicy.sweep(rule, alpha=[0.01, 1e20], progress=False, **TINY), "summary")
    assert summary["diverged_runs"].tolist() == [0, 2]


MINE = """
import numpy as np
import scipy.special
import helper

def rule(s, t, alpha):
    error = t.r + t.gamma_next * (s.w @ t.x_next) - s.w @ t.x
    for k in np.argwhere(t.x)[:, 0]:
        s.w[k] += helper.scaled(alpha) * t.rho * error * scipy.special.expit(0) * 2
"""
HELPER = """
import numpy as np
TABLE = {"scale": np.array([1.0])}
def scaled(alpha, more=1):
    return alpha * TABLE["scale"][0] * more
"""


def study():
    Path("mine.py").write_text(MINE)
    Path("helper.py").write_text(HELPER)
    algorithms = {"td": {"lambda": 0}, "mine": {"algorithm": "mine.py:rule"}}
    return write("study.yaml", TINY | {"grid": {"alpha": ALPHAS}, "algorithms": algorithms})


def test_through_the_command():
    for words in (["plan"], ["run", "--no-figures"]):
        done = warm_command(*words, study())
        assert done.stderr.count("mine.py, line 8: np.argwhere cannot be compiled") == 1
    np.testing.assert_allclose(*(errors("results/study", x) for x in ("mine", "td")), rtol=1e-9)
    before = stamps("results/study")
    assert_same_tables(run("study.yaml", "results/study"), run("study.yaml"))
    assert stamps("results/study") == before


def test_a_job_needs_nothing_but_the_plan():
    experiment = verify_rules(read_experiment(study()))
    Path("plan").write_bytes(pickle.dumps(experiment))
    for name in ("mine.py", "helper.py"):
        Path(name).unlink()
    job = """
import pickle
from offpolicy.simulation.kinds import source_of
from offpolicy.simulation.scores import np, simulate
experiment = pickle.load(open("plan", "rb"))
for label in experiment.labels.values():
    print(*simulate(source_of(experiment), label, np.arange(2), range(2))[0]["auc_mean"])
"""
    td, mine = np.loadtxt(command("-c", job, program=[sys.executable]).stdout.splitlines())
    np.testing.assert_allclose(mine, td, rtol=1e-9)


@pytest.mark.parametrize(
    ("file", "old", "new", "changes"),
    [
        ("helper.py", "[1.0]", "[1.5]", True),
        ("helper.py", "more=1", "more=2", True),
        ("helper.py", "* more", "/ more", True),
        ("mine.py", "expit", "erfc", True),
        ("mine.py", "    error =", "    # A comment.\n    error =", False),
        ("helper.py", "TABLE =", "UNUSED = 3\nTABLE =", False),
    ],
)
def test_the_digest_follows_all_that_the_rule_reaches(file, old, new, changes):
    before = read_experiment(study()).labels["mine"].program.digest
    Path(file).write_text(Path(file).read_text().replace(old, new))
    assert (read_experiment("study.yaml").labels["mine"].program.digest != before) == changes
