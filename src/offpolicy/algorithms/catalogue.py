"""The built-in algorithms by name, in the order that tables and figures show them."""

from dataclasses import dataclass

from offpolicy.algorithms import rules
from offpolicy.algorithms.contract import Algorithm
from offpolicy.common.text import plain_name


@dataclass(frozen=True)
class Listing:
    algorithm: Algorithm
    title: str
    family: str
    colour: str  # From the colour-blind-safe palettes of Paul Tol and of Okabe & Ito.
    aliases: tuple[str, ...] = ()
    alpha_name: str = "step size"


CATALOGUE = {
    listing.algorithm.name: listing
    for listing in (
        Listing(rules.etd, "Emphatic TD(λ)", "emphatic", "#D55E00"),
        Listing(
            rules.etd_beta,
            "Emphatic TD(λ, β)",
            "emphatic",
            "#E69F00",
            ("ETDLB", "ETD(λ, β)", "ETDB"),
        ),
        Listing(rules.td, "Off-policy TD(λ)", "gradient", "#000000"),
        Listing(rules.gtd, "GTD(λ)", "gradient", "#0072B2", ("TDC",)),
        Listing(rules.gtd2, "GTD2(λ)", "gradient", "#56B4E9"),
        Listing(rules.htd, "HTD(λ)", "gradient", "#009E73"),
        Listing(rules.proximal_gtd2, "Proximal GTD2(λ)", "gradient", "#AA4499", ("PGTD2",)),
        Listing(rules.tdrc, "TDRC(λ)", "gradient", "#332288"),
        Listing(rules.tree_backup, "Tree Backup(λ)", "variable λ", "#999933", ("TB",)),
        Listing(rules.vtrace, "Vtrace(λ)", "variable λ", "#CC6677"),
        Listing(rules.abtd, "ABTD(ζ)", "variable λ", "#44AA99"),
        Listing(rules.lstd, "LSTD(λ)", "least squares", "#882255", alpha_name="inverse ridge"),
        Listing(
            rules.lsetd,
            "Emphatic LSTD(λ)",
            "least squares",
            "#777777",
            ("ELSTD",),
            alpha_name="inverse ridge",
        ),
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
