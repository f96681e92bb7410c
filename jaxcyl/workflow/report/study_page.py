"""The page of a simulation study: whether it is whole, then its tables and figures."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from jaxcyl.workflow.folder import ReportFiles
from jaxcyl.workflow.report import html
from jaxcyl.workflow.report.drawing import draw_all
from jaxcyl.workflow.report.study_charts import study_charts
from jaxcyl.workflow.report.study_layout import OF_PARAMETERS, Layout, described, groups
from jaxcyl.workflow.study.result import Study

_MOST_LINES, _MOST_ACROSS, _MOST_OPEN = 400, 10, 80


def study_report(study: Study) -> ReportFiles:
    summary, about, drawn = study.summary, study.summary["study"], draw_all(study_charts(study))
    counts, total = about["status"], sum(about["status"].values())
    checks = [
        html.Check("bad" if counts["failed"] else "good", "Failures", f"{counts['failed']:,} of {total:,} replicates."),
        html.Check(
            "caution" if counts["not_converged"] else "good", "Convergence", f"{counts['ok']:,} of {total:,} converged."
        ),
    ]
    grade: html.Grade = "bad" if counts["failed"] else "caution" if summary["warnings"] else "good"
    headline = "Every replicate ran and converged" if study.converged else "Not every replicate ran and converged"
    tables = "".join(_tables(Layout(study)))
    brackets = html.note("Monte Carlo standard errors are in brackets. table.csv has every figure.")
    page = html.page(
        f"A simulation study of {summary['model']}",
        f"{about['cells']:,} cell{'s' * (about['cells'] > 1)} of {about['replicates']:,} replicates.",
        html.verdict(grade, headline, checks, summary["warnings"]),
        [html.Section("tables", "Tables", brackets + tables), *drawn.sections, html.provenance(summary, study.config)],
    )
    return ReportFiles(page, drawn.images)


def _tables(layout: Layout) -> Iterator[str]:
    if layout.means:
        yield _table(layout, "Metrics" if len(layout.means) > 1 else next(iter(layout.means)), layout.means)
    for choice, columns in layout.choices.items():
        yield _table(layout, f"The share chosen, by {choice}", columns)
    parameters = layout.study.summary["study"]["parameters"]
    for name in parameters:
        columns = {metric: column for metric in OF_PARAMETERS if (column := layout.of_parameters(metric).get(name))}
        if columns:
            yield _table(layout, name, columns, fold=len(parameters) * len(layout.study.table) > _MOST_OPEN)


def _table(layout: Layout, title: str, columns: Mapping[str, str], fold: bool = False) -> str:
    """As in papers, the last axis goes across where there is room, and a label is not repeated below itself."""
    table, axes = layout.study.table, layout.axes
    across = axes[-1:] if len(axes) > 1 and len(columns) == 1 and table[axes[-1]].nunique() <= _MOST_ACROSS else []
    down = [name for name in axes if name not in across]
    heads = [
        (described(level) or name, level, column)
        for level, _ in groups(table, across)
        for name, column in columns.items()
    ]
    rows, before, lines = [], list[Any](), groups(table, down)
    for levels, own in lines[:_MOST_LINES]:
        labels, cells = list(levels.values()), own.to_dict("records")
        same = next((place for place, pair in enumerate(zip(labels, before, strict=False)) if pair[0] != pair[1]), 0)
        figures = [
            next((_figure(cell, column) for cell in cells if level.items() <= cell.items()), "")
            for _, level, column in heads
        ]
        rows.append([*[""] * same, *labels[same:], *figures])
        before = labels
    body = html.table([*down, *(head[0] for head in heads)], rows, range(len(down)))
    body += html.note(f"The first {_MOST_LINES} of {len(lines):,} lines.") * (len(lines) > _MOST_LINES)
    return html.folded(title, body) if fold else html.subheading(title) + body


def _figure(cell: Mapping[Any, Any], column: str) -> str:
    """To the second digit of its standard error."""
    value, se = cell[column], cell[f"{column}_se"]
    if not se > 0:
        return html.number(value, 3)
    places = max(0, 1 - math.floor(math.log10(se)))
    return f"{value:.{places}f} ({se:.{places}f})".replace("-", "−")
