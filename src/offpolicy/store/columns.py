"""Names the columns of results. √VE has the plain names, and other measures a prefix."""

from collections.abc import Collection

from offpolicy.measures.catalogue import title_of

STATISTICS = ("auc_mean", "auc_stderr", "final_mean", "final_stderr")


def error_name(measure: str, criterion: str) -> str:
    """Returns what a reader sees as the name of a score.

    >>> error_name("ve", "auc"), error_name("pbe", "final")
    ('mean √VE', 'final √PBE')
    """
    return f"{'final' if criterion == 'final' else 'mean'} {title_of(measure)}"


def of_measure(measure: str, name: str) -> str:
    """Returns the name of one measure's column.

    >>> of_measure("ve", "auc_mean"), of_measure("pbe", "auc_mean")
    ('auc_mean', 'pbe_auc_mean')
    """
    return name if measure == "ve" else f"{measure}_{name}"


def stored_measures(measures: Collection[str]) -> list[str]:
    """Returns the measures that have columns. √VE always does, with nulls if it was not taken."""
    return list(dict.fromkeys(["ve", *measures]))


def result_columns(measures: Collection[str]) -> list[str]:
    """Returns the columns of `summary` that are results, and not parameters."""
    first, *others = stored_measures(measures)
    return [
        *(of_measure(first, name) for name in STATISTICS),
        "diverged_runs",
        of_measure(first, "unstable"),
        *(of_measure(measure, name) for measure in others for name in (*STATISTICS, "unstable")),
    ]


def spared(parameters: Collection[str], columns: Collection[str]) -> dict[str, str]:
    """Returns new names for the parameters that are called like one of a table's own columns.

    >>> spared(["alpha", "low"], ["mean", "low"])
    {'low': 'parameter_low'}
    """
    renamed: dict[str, str] = {}
    for name in (name for name in parameters if name in columns):
        free = name
        while free in (*parameters, *columns, *renamed.values()):
            free = f"parameter_{free}"
        renamed[name] = free
    return renamed
