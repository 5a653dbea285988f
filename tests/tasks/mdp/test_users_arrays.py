"""Any kind of array is taken, and none stays shared with the user."""

import numpy as np
import pytest
from scipy import sparse

from offpolicy import InputError, Task
from offpolicy.common.rows import for_each_row
from offpolicy.inputs.entry import Entry
from offpolicy.measures.custom import MeasuredTask
from offpolicy.tasks.mdp.feature_files import given_features

from plain import no_warnings
from support import experience

KINDS = [sparse.csr_matrix, sparse.coo_array, sparse.dok_matrix, sparse.lil_array, np.matrix]
KEYS = {"gamma": 0.9, "start": "uniform", "behaviour": "uniform", "features": "tabular"}
pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")


def arrays():
    generator = np.random.default_rng(0)
    return {
        "P": generator.dirichlet(np.ones(4), (4, 2)),
        "R": generator.normal(size=4),
        "start": np.array([0.25, 0, 0.75, 0]),
        "behaviour": np.array([0.4, 0.6]),
        "target": generator.dirichlet(np.ones(2), 4),
        "features": generator.normal(size=(4, 3)),
        "initial_weights": np.array([1.0, 0, 2]),
    }


def assert_has_the_arrays(task):
    given, model = arrays(), experience(task).model
    chain = np.einsum("sa,san->sn", given["target"], given["P"])
    values = np.linalg.solve(np.eye(4) - 0.9 * chain, given["R"])
    np.testing.assert_allclose(model.values[0], values, rtol=1e-12)
    for name in ("start", "features", "initial_weights"):
        assert np.array_equal(getattr(model, name), given[name])
    assert np.array_equal(model.behaviour, [given["behaviour"]] * 4)


@pytest.mark.parametrize("kind", KINDS)
def test_matrices_stand_for_arrays(kind):
    given = arrays()
    p = [kind(rows) for rows in given.pop("P")]
    matrices = {name: kind(np.atleast_2d(array)) for name, array in given.items()}
    matrices["start"] = matrices["start"].T
    with no_warnings():
        assert_has_the_arrays(Task.from_arrays(p, gamma=0.9, **matrices))
    features, _ = given_features(Entry(matrices["features"], "experiment"), tuple("abcd"))
    assert type(features) is np.ndarray and np.array_equal(features, given["features"])


def test_a_file_of_sparse_features():
    features = np.arange(24.0).reshape(8, 3) % 2
    sparse.save_npz("features.npz", sparse.csr_array(features))
    assert np.array_equal(
        experience("collision", features="features.npz").sampler.features(0), features
    )


def test_a_sparse_matrix_too_large_to_fill_in_is_refused():
    given = arrays() | {"features": sparse.csr_array((4, 10**9))}
    with pytest.raises(InputError, match=r"features: a sparse matrix .* past the limit"):
        Task.from_arrays(gamma=0.9, **given)


def test_a_task_keeps_its_arrays_as_they_were():
    given = arrays()
    task = Task.from_arrays(gamma=0.9, **given)
    for array in given.values():
        array[...] = 7
    assert_has_the_arrays(task)


def test_as_many_actions_as_states_gets_both_readings():
    by_action, r = np.array([[[0.1, 0.9], [0.1, 0.9]], [[1, 0], [1, 0]]]), [[0, 0], [4, 2]]
    with pytest.warns(UserWarning, match=r"P\[state, action, next\].*P\[action, state, next\]"):
        task = Task.from_arrays(np.swapaxes(by_action, 0, 1), r, target=0, **KEYS)
    np.testing.assert_allclose(experience(task).model.values[0], [32.4, 36.4])
    with no_warnings():
        Task.from_arrays(np.full((2, 2, 2), 0.5), r, target=0, **KEYS)


def test_a_measure_may_reuse_its_result_and_write_over_its_arguments():
    result, rows = np.zeros(()), np.array([[3.0, 1, 2], [9, 8, 7]])

    def reusing(w):
        result[...] = w[0]
        w[:] = 0
        return result

    assert for_each_row(reusing, rows).tolist() == [3, 9]
    assert for_each_row(lambda w: np.median(w, overwrite_input=True), rows).tolist() == [2, 8]
    assert rows.tolist() == [[3, 1, 2], [9, 8, 7]]

    model = experience(Task.from_arrays(gamma=0.9, **arrays())).model
    given = MeasuredTask(model, 0, model.features)
    assert not np.shares_memory(given.features, model.features)
    assert not np.shares_memory(given.values, model.values)


@pytest.mark.parametrize("kind", [np.array, *KINDS])
def test_an_experiment_s_features_may_be_any_array(kind):
    features = np.tri(8, 3)
    np.testing.assert_array_equal(
        experience("collision", features=kind(features)).sampler.features(0), features
    )
