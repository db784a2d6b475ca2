"""Writes a run's figures, its LaTeX tables, and report.html, which needs no other file."""

import base64
import json
import re
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path

from airfusion_perception.common.files import write_text
from airfusion_perception.plots.latex import latex_table
from airfusion_perception.plots.names import is_ego_alone, is_run
from airfusion_perception.plots.stored import StoredRun
from airfusion_perception.plots.tables import Table, enumeration_table, main_table, report_tables
from airfusion_perception.plots.verdicts import find_contests

REPORT_FILES = ("report.html", "table.tex")
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 72rem; margin: 0 auto; padding: 1rem;
       color: #1a1a1a; background: #fff; overflow-wrap: anywhere }
.figures { display: grid; gap: 1.5rem; align-items: start;
           grid-template-columns: repeat(auto-fill, minmax(min(22rem, 100%), 1fr)) }
figure { margin: 0; max-width: 36rem } img { width: 100%; height: auto }
figcaption, .note { font-size: .85rem; color: #555 }
li { margin-bottom: .4rem }
table { border-collapse: collapse; font-size: .85rem; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .6rem; text-align: right; border-bottom: 1px solid #ddd;
         overflow-wrap: normal }
th { position: sticky; top: 0; background: #fff; vertical-align: bottom }
small { white-space: nowrap; color: #555; display: block }
.text { text-align: left; overflow-wrap: anywhere; min-width: 11rem }
.warning { background: #fff3d6; padding: .5rem .75rem }
pre { background: #f4f4f4; padding: .75rem; white-space: pre-wrap; font-size: .85rem }
@media (max-width: 58rem) {  /* each row becomes a list, so that nothing scrolls sideways */
  thead { display: none } small { display: inline }
  table, tbody, tr, td { display: block } td { border: 0; padding: 0 }
  tr { padding: .4rem 0; border-bottom: 1px solid #ddd; max-width: 30rem }
  td.text { font-weight: 600 } td:not(.text)::before { content: attr(data-name); float: left }
}
"""
_HOW_TO_READ = (
    "In parentheses: the first row's AP@0.7 minus the other's, with the 95 % interval of a paired "
    "bootstrap over the scenarios. Two rows tie if that interval includes zero. Each interval "
    "stands alone, so among many pairs of equally good rows about one in twenty will not tie. "
    "differences.csv has every pair."
)


def draw_results(folder: Path, labels: Mapping[str, str], with_figures: bool = True) -> int:
    """Write `figures/` and the `REPORT_FILES` from a run's results. Returns how many figures.

    `labels` gives other names to schemes, checkpoints, variants or runs.
    """
    run, pictures = StoredRun.read(folder, labels), {}
    if with_figures:
        from airfusion_perception.plots.figures import draw_figures  # matplotlib is slow to import

        pictures = draw_figures(run)
    write_text(folder / "table.tex", latex_table(main_table(run), run.summary()))
    if "table1" in run.tables:
        table1 = enumeration_table(run.tables["table1"])
        write_text(folder / "table1.tex", latex_table(table1, "The paper's synthetic set."))
    write_text(folder / "report.html", _page(run, pictures))
    return len(pictures)


def _page(run: StoredRun, pictures: Mapping[Path, str]) -> str:
    """`pictures` has the caption of each PNG."""
    manifest = run.manifest
    frames = {p: text for p, text in pictures.items() if p.stem.startswith(("frame_", "block"))}
    settings = json.dumps(manifest["settings"], indent=1, ensure_ascii=False)
    parts = [
        "<!doctype html><html lang=en><meta charset=utf-8>",
        '<meta name=viewport content="width=device-width, initial-scale=1">',
        "<meta http-equiv=Content-Security-Policy",
        " content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">",
        f"<title>AirFusion results</title><style>{_STYLE}</style>",
        "<h1>AirFusion results</h1>",
        f"<p>{escape(run.summary())}</p>",
        *(f"<p class=warning>Warning: {escape(w)}</p>" for w in run.content.get("warnings", [])),
        _verdicts(run),
        _figures((path, text) for path, text in pictures.items() if path not in frames),
        *map(_table, report_tables(run)),
        f"<h2>Frames</h2>{_figures(frames.items())}" if frames else "",
        f"<h2>Repeat this run</h2><pre id=command>{escape(manifest['command'])}</pre>",
        f"<details><summary>All settings (version {escape(manifest['version'])})</summary>",
        f"<pre>{escape(settings)}</pre></details></html>\n",
    ]
    return "\n".join(parts)


def _verdicts(run: StoredRun) -> str:
    rows = run.tables.get("results", [])
    if rows and "differences" not in run.tables:
        return "<p id=verdict>No verdict: the version that made this run stored no differences.</p>"
    if not (contests := find_contests(run.tables)):
        return ""
    items = "".join(f"<li>{escape(contest.sentence(run.names))}</li>" for contest in contests)
    notes = [_HOW_TO_READ] if contests[0].decided else []
    if rows and is_run(rows[0]) and not any(map(is_ego_alone, rows)):
        notes.append("Add a run with scheme=ego_only to see whether the helpers help at all.")
    return f"<h2>Verdicts</h2><ul id=verdict>{items}</ul><p class=note>{' '.join(notes)}</p>"


def _figures(pictures: Iterable[tuple[Path, str]]) -> str:
    tags = []
    for path, caption in pictures:
        name, content = path.stem.replace("_", " "), base64.b64encode(path.read_bytes()).decode()
        image = f'<img alt="{escape(name)}" src="data:image/png;base64,{content}">'
        caption = f"{caption} (figures/{path.stem}.pdf)"
        tags.append(f"<figure>{image}<figcaption>{escape(caption)}</figcaption></figure>")
    return f"<div class=figures>{''.join(tags)}</div>"


def _table(table: Table) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        html = ""
        for column, (name, cell) in enumerate(zip(table.header, map(escape, cells), strict=True)):
            if column < table.text_columns:
                html += f"<{tag} class=text>{cell}</{tag}>"
            else:
                cell = re.sub(r"\[.*\]", r"<small>\g<0></small>", cell)
                html += f'<{tag} data-name="{escape(name)}">{cell}</{tag}>'
        return f"<tr>{html}</tr>"

    body = "".join(line("td", row) for row in table.cells)
    return (
        f"<h2>{escape(table.title)}</h2><table><thead>{line('th', table.header)}</thead>"
        f"<tbody>{body}</tbody></table><p class=note>{escape(table.note)}</p>"
    )
