"""report.html: one file, with its figures, styles and script inside it."""

import base64
import io
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from PIL import Image

from offpolicy.analysis.inference import MARGIN
from offpolicy.common.arrays import Floats
from offpolicy.common.formatting import format_error, format_value, spread, winner_error
from offpolicy.report import exports
from offpolicy.report.findings import findings, interval, warnings
from offpolicy.store.view import Row, View, matching, rows_of

# These keep the page under 15 MB. The tables have everything.
_MOST_WINNERS, _MOST_POINTS, _MOST_PAIRS = 1500, 100, 500
_IMAGE_BYTES = 7 << 20


def write_report(view: View, figures: list[str], draft: Path) -> None:
    exports.write_csv(view, draft / "winners.csv")
    exports.write_latex(view, draft / "winners.tex")
    templates = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {
        "error": format_error,
        "interval": interval,
        "value": format_value,
        "shown": _shown,
    }
    each = max(1, _MOST_WINNERS // len(view.labels))
    winners = [row for label in view.labels for row in spread(view.winners(label=label), each)]
    pairs = matching(view.table("statistics/differences"), criterion="auc", at="best")
    page = templates.get_template("report.html").render(
        view=view,
        margin=MARGIN,
        instances=len(view.table("summary")["instance"]),
        findings=findings(view),
        warnings=warnings(view),
        stability={row["label"]: row for row in rows_of(view.table("statistics/stability"))},
        claims=rows_of(view.table("statistics/claims")) if view.has("statistics/claims") else [],
        figures=_figures(view.folder / "figures", figures),
        winners=winners,
        pairs=rows_of(pairs)[:_MOST_PAIRS],
        explorer=_explorer(view, winners),
        record=(view.folder / "resolved.yaml").read_text(encoding="utf-8")[:200_000],
    )
    (draft / "report.html").write_text(page, encoding="utf-8")


def _shown(value: float, style: str) -> str:
    return format(value, style) if np.isfinite(value) else "–"


def _figures(folder: Path, names: list[str]) -> list[dict[str, Any]]:
    """Each PNG carries its caption. All shrink together if they are too large."""
    files = [file for name in names if (file := folder / f"{name}.png").is_file()]
    shrink = int(np.ceil(np.sqrt(sum(file.stat().st_size for file in files) / _IMAGE_BYTES)))
    figures = []
    for file in files:
        with Image.open(file) as image:
            data = file.read_bytes()
            if shrink > 1:
                image.reduce(shrink).convert("RGB").quantize().save(buffer := io.BytesIO(), "png")
                data = buffer.getvalue()
            figures.append(
                {
                    "name": file.stem,
                    "caption": image.info.get("Description", ""),
                    "size": image.size,
                    "data": base64.b64encode(data).decode(),
                }
            )
    return figures


def _explorer(view: View, winners: list[Row]) -> dict[str, Any]:
    def points(*columns: Floats) -> list[list[float | None]]:
        """JSON has no inf, so null stands for diverged."""
        rows = spread(list(zip(*columns, strict=True)), _MOST_POINTS)
        return [[float(f"{x:.5g}") if np.isfinite(x) else None for x in row] for row in rows]

    curves = view.of_instances("rerun/curves", [row["instance"] for row in winners])
    step = view.bin_centres(curves["step"][0])
    labels: dict[str, list[dict[str, Any]]] = {label: [] for label in view.labels}
    for row, mean, stderr in zip(winners, curves["mean"], curves["stderr"], strict=True):
        line = view.sensitivity(row)
        labels[row["label"]].append(
            {
                "lambda": "none" if np.isnan(row["bootstrap"]) else f"{row['bootstrap']:g}",
                "summary": f"{view.setting(row)}: {winner_error(row)}",
                "sensitivity": points(np.log2(line["alpha"]), line["auc_mean"], line["auc_stderr"]),
                "learning": points(step, mean, stderr),
            }
        )
    return {
        "measure": view.measure_name,
        "ceiling": view.ceiling,
        "steps": view.steps,
        "labels": [{"title": view.title(label), "winners": own} for label, own in labels.items()],
    }
