import numpy as np
import pytest

from offpolicy.papers.verdicts import about, judge


@pytest.mark.parametrize(("mean", "wrong"), [(0.1099, "fails"), (0.1101, "holds")])
def test_a_wrong_verdict_is_rare_even_at_the_boundary(mean, wrong):
    samples = np.random.default_rng(0).normal(mean, 0.02, (1000, 50))
    assert np.mean([judge(about(0.1, scores)) == wrong for scores in samples]) < 0.012


def test_more_runs_reach_a_verdict():
    scores = np.random.default_rng(0).normal(0.105, 0.03, 2000)
    assert [judge(about(0.1, scores[:runs])) for runs in (1, 20)] == ["inconclusive"] * 2
    assert (judge(about(0.1, scores)), judge(about(0.13, scores))) == ("holds", "fails")
