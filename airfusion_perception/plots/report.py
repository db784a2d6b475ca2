"""report.html: one page with no outside resources and no scripts."""

import base64
import json
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

from airfusion_perception.common.files import read_json, write_text
from airfusion_perception.plots.comparison import comparable, verdict
from airfusion_perception.plots.figures import NEWEST_FORMAT, read_results
from airfusion_perception.plots.text import Row, format_value, interval_note, with_intervals

_COLUMNS = {
    "scheme": "Scheme",
    "variant": "Variant",
    "power_dbm": "Power (dBm)",
    "entropy_bits": "Entropy (bits)",
    "max_agents": "Agents, at most",
    "deadline_ms": "Deadline (ms)",
    "ap_0.5": "AP@0.5",
    "ap_0.7": "AP@0.7",
    "ap_0.7_std": "± over seeds",
    "ap_opv2v_0.7": "AP@0.7, frame by frame",
    "snr_db": "Median SNR (dB)",
    "snr_measured_db": "Measured SNR (dB)",
    "snr_mean_db": "Mean SNR (dB)",
    "aircomp_mse": "Median error",
    "voxels_sent": "Voxels sent",
    "superposed_share": "Share added in the air",
    "airtime_ms": "Airtime (ms)",
    "control_ms": "Control (ms)",
    "total_ms": "Total (ms)",
    "energy_mj": "Energy (mJ)",
    "ideal_link": "Ideal link, with",
    "subcarriers": "M",
    "enumerated_median": "Enumerated, median",
    "enumerated_p95": "Enumerated, 95th percentile",
    "stopped_at": "Counting stops at",
    "stopped_share": "Share stopped",
    "solutions_mean": "All solutions, mean",
    "path": "File",
    "reason": "Reason",
}
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 72rem; margin: 0 auto; padding: 1rem;
       color: #1a1a1a; background: #fff; overflow-wrap: anywhere }
img { width: 100%; height: auto }
.plots { display: grid; gap: 1rem; align-items: start;
         grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr)) }
.scroll { overflow: auto; max-height: 36rem }
table { border-collapse: collapse; font-size: .85rem; font-variant-numeric: tabular-nums }
th, td { padding: .25rem .6rem; text-align: right; border-bottom: 1px solid #ddd }
td { white-space: nowrap } th { overflow-wrap: normal; position: sticky; top: 0; background: #fff }
.warning { background: #fff3d6; padding: .5rem .75rem }
.plots img[alt="ap against airtime"] { grid-column: 1 / -1; max-width: 60rem }
.text { text-align: left }
pre { background: #f4f4f4; padding: .75rem; white-space: pre-wrap; font-size: .85rem }
"""


def write_report(folder: Path, pictures: Sequence[Path]) -> None:
    run, results = read_json(folder / "run.json", NEWEST_FORMAT), read_results(folder)
    found = verdict(comparable(results["tables"].get("results", [])))
    frames = [path for path in pictures if path.stem.startswith(("frame_", "block"))]
    parts = [
        "<h1>AirFusion results</h1>",
        f"<p>{escape(_summary(run['settings'], results))}</p>",
        *(f"<p class=warning>Warning: {escape(w)}</p>" for w in results.get("warnings", [])),
        f"<p id=verdict>{escape(found)}</p>" if found else "",
        f"<div class=plots>{_images(path for path in pictures if path not in frames)}</div>",
        *(
            f"<h2>{escape(name.replace('_', ' ').capitalize())}</h2>{_table(rows)}"
            for name, rows in results["tables"].items()
        ),
        f"<h2>Skipped files</h2>{_table(results['skipped'])}" if results.get("skipped") else "",
        f"<h2>Frames</h2>{_images(frames)}" if frames else "",
        f"<h2>Repeat this run</h2><pre id=command>{escape(run['command'])}</pre>",
        f"<details><summary>All settings (version {escape(run['version'])})</summary>",
        f"<pre>{escape(json.dumps(run['settings'], indent=1, ensure_ascii=False))}</pre></details>",
    ]
    head = (
        "<!doctype html><html lang=en><meta charset=utf-8>"
        '<meta name=viewport content="width=device-width, initial-scale=1">'
        "<meta http-equiv=Content-Security-Policy"
        " content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">"
        f"<title>AirFusion results</title><style>{_STYLE}</style>"
    )
    write_text(folder / "report.html", "\n".join([head, *parts, "</html>\n"]))


def _summary(settings: dict[str, Any], results: dict[str, Any]) -> str:
    counted = [rows[0]["frames"] for rows in results["tables"].values() if "frames" in rows[0]]
    if not counted:
        return "The paper's synthetic set."
    dataset = settings["dataset"]
    data = "simulated scenes, not OPV2V" if dataset["simulation"] else dataset["root"]
    return f"{counted[0]} frames of {data}. Checkpoint: {settings['checkpoint']}."


def _images(paths: Iterable[Path]) -> str:
    tags = []
    for path in paths:
        name, content = path.stem.replace("_", " "), base64.b64encode(path.read_bytes()).decode()
        tags.append(f'<img alt="{escape(name)}" src="data:image/png;base64,{content}">')
    return "".join(tags)


def _table(rows: list[Row]) -> str:
    first, rows = rows[0], with_intervals(rows)
    unused = ("variant", "ap_0.7_std", "deadline_ms", "ideal_link")
    names = [
        n for n in _COLUMNS if n in rows[0] and (n not in unused or any(row[n] for row in rows))
    ]
    align = {n: " class=text" if isinstance(rows[0][n], str) else "" for n in names}
    head = "".join(f"<th{align[n]}>{_COLUMNS[n]}</th>" for n in names)
    cells = ([f"<td{align[n]}>{escape(format_value(n, r[n]))}</td>" for n in names] for r in rows)
    body = "".join(f"<tr>{''.join(row)}</tr>" for row in cells)
    table = f"<div class=scroll><table><tr>{head}</tr>{body}</table></div>"
    if "scenarios" not in first:
        return table
    note = interval_note(first["scenarios"], first["ap_0.7_low"] is not None)
    return f"{table}<p>{escape(note)}</p>"
