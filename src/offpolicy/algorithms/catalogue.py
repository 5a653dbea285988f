"""Lists the built-in algorithms by name, in the order that tables and figures show them."""

from dataclasses import dataclass, field
from functools import partial

from offpolicy.algorithms import action_rules, average_reward_rules, expected, rules
from offpolicy.algorithms.contract import Algorithm
from offpolicy.algorithms.expected import Expected
from offpolicy.algorithms.parameters import FRACTION, NOT_NEGATIVE, Range, integer_range
from offpolicy.algorithms.problems import ACTION_VALUES, AVERAGE_REWARD, STATE_VALUES, Problem
from offpolicy.common.text import plain_name


@dataclass(frozen=True)
class Listing:
    """Describes one built-in algorithm: its rule, how figures show it, and its parameters."""

    algorithm: Algorithm
    title: str
    family: str
    colour: str  # From the colour-blind-safe palettes of Paul Tol and of Okabe & Ito.
    expected: Expected | None  # None if no fixed point is known.
    ranges: dict[str, Range] = field(default_factory=dict)  # Of its parameters other than α and λ.
    aliases: tuple[str, ...] = ()
    alpha_name: str = "step size"  # What α means in this algorithm.
    problem: Problem = STATE_VALUES


_ETA = {"eta": NOT_NEGATIVE}
_ETA_AND_DECAY = _ETA | {"decay": FRACTION}
_for_pairs = partial(Listing, problem=ACTION_VALUES)
_for_averages = partial(Listing, problem=AVERAGE_REWARD)
_LONGEST = 256  # A kernel's code grows with n.

# fmt: off
_LISTINGS = (
    Listing(rules.etd, "Emphatic TD(λ)", "emphatic", "#D55E00", expected.etd),
    Listing(rules.etd_beta, "Emphatic TD(λ, β)", "emphatic", "#E69F00", expected.etd_beta,
            {"beta": FRACTION}, aliases=("ETDLB", "ETD(λ, β)", "ETDB")),
    Listing(rules.true_online_etd, "True online ETD(λ)", "emphatic", "#994455", expected.etd),
    Listing(rules.truncated_etd, "Truncated ETD", "emphatic", "#997700", expected.truncated_etd,
            {"n": integer_range(0, _LONGEST)}),
    Listing(rules.gem_etd, "GEM-ETD", "emphatic", "#EE99AA", None,
            {"gem_alpha": NOT_NEGATIVE, "gem_beta": NOT_NEGATIVE}),

    Listing(rules.td, "Off-policy TD(λ)", "gradient", "#000000", expected.td),
    Listing(rules.true_online_td, "True online TD(λ)", "gradient", "#555555", expected.td),
    Listing(rules.nstep_td, "n-step TD", "gradient", "#225555", expected.nstep_td,
            {"n": integer_range(1, _LONGEST)}),
    Listing(rules.gtd, "GTD(λ)", "gradient", "#0072B2", expected.tdrc, _ETA, aliases=("TDC",)),
    Listing(rules.gtd2, "GTD2(λ)", "gradient", "#56B4E9", expected.gtd2, _ETA),
    Listing(rules.htd, "HTD(λ)", "gradient", "#009E73", expected.htd, _ETA),
    Listing(rules.proximal_gtd2, "Proximal GTD2(λ)", "gradient", "#AA4499", expected.gtd2, _ETA,
            aliases=("PGTD2",)),
    Listing(rules.tdrc, "TDRC(λ)", "gradient", "#332288", expected.tdrc,
            _ETA | {"reg": NOT_NEGATIVE}),
    Listing(rules.residual_gradient, "Residual gradient", "gradient", "#AAAA00",
            expected.residual_gradient),

    Listing(rules.tree_backup, "Tree Backup(λ)", "variable λ", "#999933",
            expected.variable_lambda(rules.tree_backup), aliases=("TB",)),
    Listing(rules.vtrace, "Vtrace(λ)", "variable λ", "#CC6677",
            expected.variable_lambda(rules.vtrace)),
    Listing(rules.abtd, "ABTD(ζ)", "variable λ", "#44AA99", expected.variable_lambda(rules.abtd),
            {"zeta": FRACTION}),

    Listing(rules.lstd, "LSTD(λ)", "least squares", "#882255", expected.solved(expected.td),
            alpha_name="inverse ridge"),
    Listing(rules.lsetd, "Emphatic LSTD(λ)", "least squares", "#777777",
            expected.solved(expected.etd), aliases=("ELSTD",), alpha_name="inverse ridge"),
    Listing(rules.lspe, "LSPE(λ)", "least squares", "#6699CC", expected.lspe),

    # A study has rules for one problem, so these take their colours again from those above.
    _for_pairs(action_rules.expected_sarsa, "Expected Sarsa(λ)", "gradient", "#000000",
               expected.of_pairs(action_rules.with_ratio)),
    _for_pairs(action_rules.gq, "GQ(λ)", "gradient", "#0072B2", expected.gq, _ETA),
    _for_pairs(action_rules.gtb, "GTB(λ)", "gradient", "#009E73",
               expected.saddle_point(action_rules.with_pi), _ETA),
    _for_pairs(action_rules.gretrace, "GRetrace(λ)", "gradient", "#AA4499",
               expected.saddle_point(action_rules.with_capped_ratio), _ETA),
    _for_pairs(action_rules.q_pi, "Qπ(λ)", "variable λ", "#56B4E9",
               expected.of_pairs(action_rules.uncorrected)),
    _for_pairs(action_rules.q_tree_backup, "Q Tree Backup(λ)", "variable λ", "#999933",
               expected.of_pairs(action_rules.with_pi)),
    _for_pairs(action_rules.retrace, "Retrace(λ)", "variable λ", "#D55E00",
               expected.of_pairs(action_rules.with_capped_ratio)),
    _for_pairs(action_rules.lstdq, "LSTDQ(λ)", "least squares", "#882255",
               expected.solved(expected.of_pairs(action_rules.with_ratio)),
               alpha_name="inverse ridge"),

    _for_averages(average_reward_rules.differential_td, "Differential TD(λ)", "average reward",
                  "#0072B2", None, _ETA_AND_DECAY),
    _for_averages(average_reward_rules.average_cost_td, "Average-Cost TD(λ)", "average reward",
                  "#D55E00", None, _ETA_AND_DECAY),
)
# fmt: on
CATALOGUE = {listing.algorithm.name: listing for listing in _LISTINGS}


def _bare(name: str) -> str:
    """Returns a name without separators, or the mention of λ that nearly all algorithms share."""
    words = plain_name(name).split("_")
    return "".join(word for word in words if word not in ("lambda", "zeta"))


_BY_SPELLING = {
    _bare(spelling): name
    for name, listing in CATALOGUE.items()
    for spelling in (name, listing.title, *listing.aliases)
}


def builtin_name(spelling: str) -> str | None:
    """Returns the built-in algorithm that `spelling` names, if any.

    >>> [builtin_name(name) for name in ("Emphatic TD", "V-trace", "TD(λ)", "sarsa")]
    ['etd', 'vtrace', 'td', None]
    """
    return _BY_SPELLING.get(_bare(spelling))


def names_for(problem: Problem) -> list[str]:
    """Returns the built-in algorithms that solve this problem."""
    return [name for name, listing in CATALOGUE.items() if listing.problem == problem]


def users_name(function: str, problem: Problem) -> str:
    """Returns the name that a user's function has in the tables of a study of this problem."""
    return f"own_{function}" if function in names_for(problem) else function


def known_as(name: str, problem: Problem) -> str:
    """Returns a name from those tables in a form that is in CATALOGUE only if it is built in.

    >>> known_as("retrace", ACTION_VALUES), known_as("retrace", STATE_VALUES)
    ('retrace', 'own_retrace')
    """
    return f"own_{name}" if name in CATALOGUE and CATALOGUE[name].problem != problem else name


def label_title(label: str, algorithm: str) -> str:
    """Returns the paper's name for a label that is a built-in algorithm, or else the label."""
    return CATALOGUE[label].title if label == algorithm and label in CATALOGUE else label


def display_order(label: str, algorithm: str) -> tuple[int, bool, str]:
    """Returns a key that sorts labels as the catalogue does, whatever the experiment's order."""
    names = list(CATALOGUE)
    position = names.index(algorithm) if algorithm in names else len(names)
    return position, builtin_name(label) != algorithm, label
