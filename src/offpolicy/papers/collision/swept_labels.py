"""Which of the paper's own figures a study can have, from its outline alone."""

from offpolicy.store.outline import Outline

_PAIRS = (("gtd2", "gtd"), ("proximal_gtd2", "gtd2"), ("htd", "gtd"), ("htd", "tdrc"))


def sweeping(outline: Outline, name: str, algorithm: str | None = None) -> list[str]:
    """The labels, of any algorithm or of one, that have several values of a parameter."""
    return [
        label
        for label, own in outline.labels.items()
        if own.sweeps(name) and algorithm in (None, own.algorithm)
    ]


def eta_labels(outline: Outline) -> list[str]:
    """TDRC has a figure of its own when its regularisation is swept too."""
    return [x for x in sweeping(outline, "eta") if x not in sweeping(outline, "reg", "tdrc")]


def gradient_pairs(outline: Outline) -> list[tuple[str, str]]:
    lowest = {x: own.lambdas[:1] for x, own in outline.labels.items() if own.algorithm == x}
    return [(a, b) for a, b in _PAIRS if a in lowest and lowest[a] == lowest.get(b)]


def figure_names(outline: Outline) -> list[str]:
    shown = {
        "emphatic_beta": sweeping(outline, "beta", "etd_beta"),
        "gradient_pairs": gradient_pairs(outline),
        "gradient_eta": eta_labels(outline),
        "tdrc": sweeping(outline, "reg", "tdrc"),
    }
    return [name for name, labels in shown.items() if labels]
