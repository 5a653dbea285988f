"""Picks the labels that each of the paper's figures shows, from a study's outline."""

from offpolicy.store.outline import Outline

_PAIRS = (("gtd2", "gtd"), ("proximal_gtd2", "gtd2"), ("htd", "gtd"), ("htd", "tdrc"))


def _sweeping(study: Outline, parameter: str, algorithm: str | None = None) -> list[str]:
    """Returns the labels, of one algorithm or of any, that try several values of a parameter."""
    return [
        name
        for name, label in study.labels.items()
        if label.sweeps(parameter) and algorithm in (None, label.algorithm)
    ]


def beta_labels(study: Outline) -> list[str]:
    return _sweeping(study, "beta", "etd_beta")


def reg_labels(study: Outline) -> list[str]:
    return _sweeping(study, "reg", "tdrc")


def eta_labels(study: Outline) -> list[str]:
    """Returns the labels that sweep η, but not those that the figure `tdrc` shows."""
    return [label for label in _sweeping(study, "eta") if label not in reg_labels(study)]


def gradient_pairs(study: Outline) -> list[tuple[str, str]]:
    """Returns the paper's pairs of Gradient-TD methods that the study has at one lowest λ."""
    labels = study.labels.items()
    lowest = {name: label.lambdas[:1] for name, label in labels if label.algorithm == name}
    return [(a, b) for a, b in _PAIRS if a in lowest and lowest[a] == lowest.get(b)]
