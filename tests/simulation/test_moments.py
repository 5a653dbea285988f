import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from offpolicy.simulation.moments import Moments, pooled

SCORES = arrays(float, st.integers(2, 40), elements=st.floats(0, 1))


@given(SCORES, st.sampled_from([1, 1e154]), st.integers(1, 40))
def test_moments_hold_up_to_the_largest_finite_error(values, scale, size):
    parts = np.split(scale * values[:, None], range(size, len(values), size))
    by_part = [Moments().add(part.copy()).result() for part in parts]
    whole = Moments().add(scale * values[:, None]).result()
    expected = values.mean(), values.std(ddof=1) / np.sqrt(len(values))
    for found in (whole, pooled(list(map(len, parts)), *zip(*by_part, strict=True))):
        np.testing.assert_allclose(np.ravel(found) / scale, expected, rtol=1e-9, atol=1e-13)


@given(SCORES, st.integers(1, 40), st.integers(1, 3))
def test_batches_and_neighbours_change_no_bit(values, size, instances):
    moments = Moments()
    for part in np.split(values, range(size, len(values), size)):
        moments.add(np.tile(part[:, None], instances))
    alone = Moments().add(values[:, None].copy())
    assert np.array_equal(np.array(moments.result())[:, :1], alone.result())
