"""Writes the report.html of a comparison across tasks."""

from collections.abc import Collection
from pathlib import Path
from urllib.parse import quote

from offpolicy.analysis.suite.overall_ranking import RankedComparison
from offpolicy.analysis.suite.relative import format_ratio
from offpolicy.papers.registry import figures_of
from offpolicy.report import exports
from offpolicy.report.across_answer import across_answer
from offpolicy.report.across_caveats import caveats
from offpolicy.report.across_findings import findings
from offpolicy.report.html import embedded, write_page
from offpolicy.report.wording import caution, ratio_span
from offpolicy.store.columns import error_name

# These keep the page small. The stored tables have everything.
_MOST_PAIRS, _MOST_COLUMNS = 500, 30


def write_overview(name: str, view: RankedComparison, linked: Collection[str], draft: Path) -> None:
    """Writes the page and the table of errors in `draft`, which has the figures already.

    The page links to the reports of the `linked` studies.
    """
    answer = across_answer(view)
    exports.write_errors_csv(view, draft / "comparison.csv")
    exports.write_errors_latex(view, answer, draft / "comparison.tex")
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
        answer=answer,
        ratio=format_ratio,
        span=ratio_span,
        caution=caution,
        error_name=error_name,
        findings=[*answer.more, *findings(view)],
        warnings=caveats(view),
        figures=embedded(figures_of(view.outline), draft),
        pairs=pairs[:_MOST_PAIRS],
        columns=columns,
        titles=list(map(view.title, columns)),
        settings=sorted(view.scored_settings, key=lambda row: (row.failures, row.relative)),
        lowest=view.lowest_errors,
        links=links,
    )
