"""Chooses the tables of a run and their columns. The report and LaTeX then typeset them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from airfusion_perception.plots.names import Names, is_run
from airfusion_perception.plots.stored import StoredRun
from airfusion_perception.plots.text import (
    Row,
    ap_rows,
    filled_columns,
    format_cell,
    format_difference,
    interval_note,
)
from airfusion_perception.plots.verdicts import Differences, ego_alone_for

_ACCURACY = {
    "ap_0.5": "AP@0.5",
    "ap_0.7": "AP@0.7",
    "ap_0.7_std": "Deviation over seeds",
    "ap_3d_0.7": "3D AP@0.7",
    "ap_opv2v_0.7": "AP@0.7, frame by frame",
    "gain": "AP@0.7 minus the ego alone",
    "verdict": "Verdict",
}
_COMMUNICATION = {
    "helpers_in_range": "Helpers in range",
    "helpers_heard": "Helpers heard",
    "voxels_sent": "Voxels sent",
    "payload_bytes": "Payload (bytes)",
    "log2_payload_bytes": "log2 of payload",
    "channel_uses": "Channel uses",
    "airtime_ms": "Data (ms)",
    "control_ms": "Control (ms)",
    "total_ms": "Total (ms)",
    "energy_mj": "Energy (mJ)",
}
_SIGNAL = {
    "entropy_bits": "Entropy (bits)",
    "snr_db": "Median SNR (dB)",
    "snr_measured_db": "Measured SNR (dB)",
    "snr_mean_db": "Mean SNR (dB)",
    "aircomp_mse": "Median error",
    "superposed_share": "Share added in the air",
    "ideal_link": "Ideal link, with",
}
_FOR_A_PAPER = {
    "ap_0.5": "AP@0.5",
    "ap_0.7": "AP@0.7",
    "payload_bytes": "Bytes",
    "channel_uses": "Channel uses",
    "total_ms": "Time (ms)",
}
_TITLES = {
    "against_power": "Against power",
    "equal_power": "At equal real power",
    "latency": "Against latency",
    "synthetic_power": "Synthetic set, against power",
    "synthetic_heterogeneity": "Synthetic set, against heterogeneity",
}


@dataclass(frozen=True)
class Table:
    """A table as plain text. The first `text_columns` hold names, and the others numbers."""

    title: str
    header: Sequence[str]
    cells: Sequence[Sequence[str]]
    note: str = ""
    text_columns: int = 1


def report_tables(run: StoredRun) -> Iterator[Table]:
    """All tables of report.html. Several narrow ones take the place of one wide one."""
    if "metrics" in run.tables:
        yield _ap_table(run.content)
    for name in ("metrics", "results", *_TITLES):
        if not (rows := run.tables.get(name)):
            continue
        rows = _with_gains(distinct_rows(run, name) if name == "results" else rows, run)
        groups = {"accuracy": _ACCURACY, "communication": _COMMUNICATION, "signal quality": _SIGNAL}
        for topic, columns in groups.items():
            if filled_columns(rows, list(columns)):
                title = f"{_TITLES[name]}: {topic}" if name in _TITLES else topic.capitalize()
                yield _table(title, rows, columns, run.names)
    if "results" in run.tables and is_run(run.tables["results"][0]):
        yield _differences_table(run)
    if "table1" in run.tables:
        yield enumeration_table(run.tables["table1"])
    if skipped := run.content.get("skipped"):
        cells = [[item["path"], item["reason"]] for item in skipped]
        yield Table("Skipped files", ["File", "Reason"], cells, text_columns=2)


def main_table(run: StoredRun) -> Table:
    """The table of table.tex."""
    if "metrics" in run.tables:
        return _ap_table(run.content)
    for name in ("results", "against_power"):
        if name in run.tables:
            return _table("Results", distinct_rows(run, name), _FOR_A_PAPER, run.names)
    return enumeration_table(run.tables["table1"])


def enumeration_table(rows: Sequence[Row]) -> Table:
    """The paper's Table 1."""
    cells = [
        [
            f"{row['subcarriers']}",
            f"{row['enumerated_median']:.0f}",
            f"{'≥ ' * (row['stopped_share'] > 0.05)}{row['enumerated_p95']:.0f}",
            f"{row['solutions_mean']:.2e}",
        ]
        for row in rows
    ]
    header = ["M", "Median", "95th percentile", "All solutions (mean)"]
    note = f"Counting stops at {rows[0]['stopped_at']} solutions."
    return Table("Solutions that Algorithm 2 enumerates, for K = 4", header, cells, note, 0)


def distinct_rows(run: StoredRun, name: str) -> list[Row]:
    """A table's rows and the ego alone. A scheme without a radio comes once for all powers."""
    rows = [*run.tables[name], *run.tables.get("ego_alone", [])]
    return list({row.get("name", number): row for number, row in enumerate(rows)}.values())


def _with_gains(rows: Sequence[Row], run: StoredRun) -> list[Row]:
    differences = Differences(run.tables.get("differences", []))
    candidates, extended = [*rows, *run.tables.get("ego_alone", [])], []
    for row in rows:
        gain = differences.between(row, ego_alone_for(row, candidates) or {})
        columns = {"gain": format_difference(gain), "verdict": gain["verdict"]} if gain else {}
        extended.append(row | columns)
    return extended


def _table(title: str, rows: Sequence[Row], columns: Mapping[str, str], names: Names) -> Table:
    shown = filled_columns(rows, list(columns))
    rows = [row for row in rows if filled_columns([row], shown)] or rows
    note = ""
    if "ap_0.7" in shown and "scenarios" in rows[0]:
        note = interval_note(rows[0]["scenarios"], rows[0]["ap_0.7_low"] is not None)
    header = ["Run" if is_run(rows[0]) else "Scheme", *(columns[name] for name in shown)]
    cells = [[names.row(row), *(format_cell(row, name) for name in shown)] for row in rows]
    return Table(title, header, cells, note)


def _ap_table(metrics: Row) -> Table:
    columns = ["kind", *(f"ap@{iou}" for iou in metrics["ap"])]
    cells = [[format_cell(row, name) for name in columns] for row in ap_rows(metrics)]
    given = metrics.get("ap_interval") is not None
    note = interval_note(metrics["scenarios"], given) if "scenarios" in metrics else ""
    return Table("Average precision", ["Kind of AP", *map(str.upper, columns[1:])], cells, note)


def _differences_table(run: StoredRun) -> Table:
    name = {row["name"]: run.names.row(row) for row in run.tables["results"]}
    cells = [
        [name[row["a"]], name[row["b"]], str(row["iou"]), format_difference(row), row["verdict"]]
        for row in run.tables["differences"]
    ]
    header = ["Run A", "Run B", "IoU", "AP of A minus B", "Verdict on A"]
    return Table("Paired differences", header, cells, text_columns=2)
