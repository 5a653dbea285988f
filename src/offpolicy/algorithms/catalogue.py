"""The built-in algorithms by name, in the order that tables and figures show them."""

from dataclasses import dataclass

from offpolicy.algorithms import rules
from offpolicy.algorithms.contract import Algorithm
from offpolicy.common.text import plain_name

# Columns of every table, whether or not an algorithm has the parameter.
PARAMETERS = ("alpha", "lambda_", "eta", "beta", "zeta", "reg")
SYMBOLS = {"alpha": "α", "lambda_": "λ", "eta": "η", "beta": "β", "zeta": "ζ"}


@dataclass(frozen=True)
class Listing:
    algorithm: Algorithm
    title: str
    family: str
    aliases: tuple[str, ...] = ()


CATALOGUE = {
    listing.algorithm.name: listing
    for listing in (
        Listing(rules.etd, "Emphatic TD(λ)", "emphatic"),
        Listing(rules.etd_beta, "Emphatic TD(λ, β)", "emphatic", ("ETDLB", "ETD(λ, β)", "ETDB")),
        Listing(rules.td, "Off-policy TD(λ)", "gradient"),
        Listing(rules.gtd, "GTD(λ)", "gradient", ("TDC",)),
        Listing(rules.gtd2, "GTD2(λ)", "gradient"),
        Listing(rules.htd, "HTD(λ)", "gradient"),
        Listing(rules.proximal_gtd2, "Proximal GTD2(λ)", "gradient", ("PGTD2",)),
        Listing(rules.tdrc, "TDRC(λ)", "gradient"),
        Listing(rules.tree_backup, "Tree Backup(λ)", "variable λ", ("TB",)),
        Listing(rules.vtrace, "Vtrace(λ)", "variable λ"),
        Listing(rules.abtd, "ABTD(ζ)", "variable λ"),
        Listing(rules.lstd, "LSTD(λ)", "least squares"),
        Listing(rules.lsetd, "Emphatic LSTD(λ)", "least squares", ("ELSTD",)),
    )
}


def _bare(name: str) -> str:
    """A name without separators, or the mention of λ that nearly all algorithms share."""
    words = plain_name(name).split("_")
    return "".join(word for word in words if word not in ("lambda", "zeta"))


_BY_SPELLING = {
    _bare(spelling): name
    for name, listing in CATALOGUE.items()
    for spelling in (name, listing.title, *listing.aliases)
}


def builtin_name(spelling: str) -> str | None:
    """The built-in algorithm that `spelling` names, if any.

    >>> [builtin_name(name) for name in ("Emphatic TD", "V-trace", "TD(λ)", "sarsa")]
    ['etd', 'vtrace', 'td', None]
    """
    return _BY_SPELLING.get(_bare(spelling))


def label_title(label: str, algorithm: str) -> str:
    """The paper's name for a label that is a built-in algorithm. Any other is itself."""
    return CATALOGUE[label].title if label == algorithm and label in CATALOGUE else label


def display_order(label: str, algorithm: str) -> tuple[int, bool, str]:
    """Sorts labels whatever their order in the experiment file."""
    names = list(CATALOGUE)
    position = names.index(algorithm) if algorithm in names else len(names)
    return position, builtin_name(label) != algorithm, label
