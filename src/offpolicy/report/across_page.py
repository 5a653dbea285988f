"""Writes the report.html of a comparison across tasks."""

from collections.abc import Collection
from pathlib import Path
from urllib.parse import quote

from offpolicy.analysis.inference import FEW_RUNS
from offpolicy.analysis.suite.relative import format_ratio
from offpolicy.common.formatting import counted
from offpolicy.measures.catalogue import title_of
from offpolicy.report.across_caveats import caveats
from offpolicy.report.across_findings import findings
from offpolicy.report.html import embedded, write_page
from offpolicy.report.wording import ratio_span
from offpolicy.store.across_tables import ComparisonView

# These keep the page small. The stored tables have everything.
_MOST_PAIRS, _MOST_COLUMNS = 500, 30


def write_overview(
    name: str, view: ComparisonView, figures: list[Path], linked: Collection[str], draft: Path
) -> None:
    """Writes the page in `draft`, with the PNGs in `figures` and links to the `linked` studies."""
    order = {label: place for place, label in enumerate(view.ordered_labels)}
    pairs = [pair for pair in view.pairs.values() if order[pair.label] < order[pair.other]]
    pairs.sort(key=lambda pair: (order[pair.label], order[pair.other]))
    links = {t.study: quote(f"{t.folder}/report.html") for t in view.tasks if t.study in linked}
    columns = view.ordered_labels[:_MOST_COLUMNS]
    write_page(
        "across.html",
        draft,
        name=name,
        view=view,
        few_runs=any(task.counted and task.runs < FEW_RUNS for task in view.tasks),
        ratio=format_ratio,
        span=ratio_span,
        counted=counted,
        title_of=title_of,
        findings=findings(view),
        warnings=caveats(view),
        figures=embedded(figures, draft),
        pairs=pairs[:_MOST_PAIRS],
        columns=columns,
        titles=list(map(view.title, columns)),
        settings=sorted(view.scored_settings, key=lambda row: (row.failures, row.relative)),
        lowest=view.table.groupby("study")["error"].min().to_dict(),
        links=links,
    )
