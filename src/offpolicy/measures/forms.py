"""Makes the form (M, y) of any measure in the catalogue, and takes the error ‖M·w − y‖ from it."""

from dataclasses import dataclass

import numpy as np

from offpolicy.common.arrays import Array, Floats, Ints, times_each
from offpolicy.common.errors import InputError
from offpolicy.measures.catalogue import MEASURES, RETURN_ERROR, needing
from offpolicy.measures.exact import Form
from offpolicy.measures.returns import ReturnFacts, Returns
from offpolicy.measures.sampled import MeasuringData, SampledForm, lowest_error, to_dense
from offpolicy.tasks.mdp.model import Model
from offpolicy.tasks.streams.steps import are_indices, feature_fields
from offpolicy.tasks.streams.stream import Evaluation

# Past this an error's square overflows, and its run has diverged.
LARGEST_ERROR = np.sqrt(np.finfo(float).max)
_MOST_DENSE_NUMBERS = 10**8


def exact_form(measure: str, model: Model, target: int, features: Floats) -> Form:
    """Returns one target's (M, y). For a stack of feature sets they are stacks too."""
    make = MEASURES[measure].exact_form
    assert make is not None, "the experiment's reader refuses such a measure"
    m, y = make(model, target, features)
    stack = features.shape[:-2]
    return np.broadcast_to(m, stack + m.shape[-2:]), np.broadcast_to(y, stack + y.shape[-1:])


def norm_of(measure: str, form: Form, weights: Floats) -> Floats:
    """Returns the error of each row of weights, from one form."""
    m, y = form
    if hasattr(m, "toarray"):  # SciPy would transpose a sparse M twice, which is slow.
        return _norm(measure, (m @ weights.T).T - y)
    return _norm(measure, weights @ m.T - y)


def norm_by_run(measure: str, forms: Form, weights: Floats) -> Floats:
    """Returns the error under each form of a stack, given weights for each or the same for all."""
    m, y = forms
    return _norm(measure, times_each(m, weights) - y)


def _norm(measure: str, residuals: Floats) -> Floats:
    norms = np.linalg.norm(residuals, MEASURES[measure].norm, axis=-1)
    return np.where(norms > LARGEST_ERROR, np.inf, norms)[()]


@dataclass(frozen=True, eq=False)
class SampledMeasures:
    """Holds the forms of some measures for one run of a stream."""

    names: tuple[str, ...]
    columns: Ints  # The features that the errors depend on.
    forms: list[SampledForm]
    returns: Returns | None = None  # Those of the held-out steps, if a measure is about them.

    def return_facts(self) -> list[ReturnFacts]:
        """Returns what is known of the run's returns, or nothing if no measure is about them."""
        if not self.returns:
            return []
        floor = lowest_error(self.forms[self.names.index(RETURN_ERROR)])
        counted = int(self.returns.counts.sum())
        return [ReturnFacts(counted, self.returns.effective, self.returns.independent, floor)]

    def errors(self, weights: Floats) -> Floats:
        """Returns measure × row of errors, for rows of the weights of `columns`."""
        pairs = zip(self.names, self.forms, strict=True)
        return np.array([norm_of(measure, form, weights) for measure, form in pairs])

    def dense_forms(self, size: int) -> list[Form]:
        """Returns the forms as plain arrays, with a column for each of `size` features."""
        forms = []
        for m, y in self.forms:
            if len(y) * size > _MOST_DENSE_NUMBERS:
                raise InputError(
                    f"trajectory: a measure would be a matrix of {len(y):,} × {size:,} numbers, "
                    f"past the limit of {_MOST_DENSE_NUMBERS:,}. Use fewer features."
                )
            full = np.zeros((len(y), size))
            full[:, self.columns] = to_dense(m)
            forms.append((full, y))
        return forms


def sampled_measures(
    names: tuple[str, ...],
    size: int,
    states: Evaluation | None,
    held_out: Array | None,
    action_values: bool = False,
) -> SampledMeasures:
    """Estimates the named measures' forms from a run's evaluation states and held-out steps."""
    reads_every_weight = bool(needing("nothing", names))
    columns = np.arange(size) if reads_every_weight else _features_in(size, states, held_out)
    data = MeasuringData(size, columns, states, held_out, action_values)
    forms = []
    for name in names:
        sampled_form = MEASURES[name].sampled_form
        assert sampled_form is not None, "the experiment's reader refuses such a measure"
        forms.append(sampled_form(data))
    return SampledMeasures(names, columns, forms, data.returns if RETURN_ERROR in names else None)


def _features_in(size: int, states: Evaluation | None, held_out: Array | None) -> Ints:
    """Returns the features that are ever active in these states and steps, and always the first."""
    tables = [] if states is None else [states.features]
    if held_out is not None:
        tables += [held_out[name] for name in feature_fields(held_out.dtype)]
    if not are_indices(tables[0]):
        return np.arange(size)
    used = np.zeros(size + 1, bool)  # The padding, −1, points at the extra one.
    for features in tables:
        used[features] = True
    return np.union1d(0, np.flatnonzero(used[:-1]))
