"""Reads what a finished run has stored, so that it can be drawn without the model or the data."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from airfusion_perception.common.files import read_json
from airfusion_perception.plots.names import Names, is_run
from airfusion_perception.plots.text import Row

NEWEST_FORMAT = 1


@dataclass(frozen=True)
class StoredRun:
    """The results in the folder of an `eval`, `sweep`, `reproduce` or `compare`."""

    folder: Path
    manifest: dict[str, Any]  # run.json
    content: dict[str, Any]  # results.json, or metrics.json for `eval`
    tables: dict[str, list[Row]]  # for `eval`, one row under `metrics`
    names: Names

    @classmethod
    def read(cls, folder: Path, labels: Mapping[str, str]) -> "StoredRun":
        manifest = read_json(folder / "run.json", NEWEST_FORMAT)
        if (folder / "results.json").exists():
            content = read_json(folder / "results.json", NEWEST_FORMAT)
            tables = content["tables"]
            for row in (row for rows in tables.values() for row in rows):
                _add_columns_of_version_0_2(row)
        else:
            content = read_json(folder / "metrics.json", NEWEST_FORMAT)
            tables = {"metrics": [content | {"scheme": manifest["settings"]["scheme"]}]}
        return cls(folder, manifest, content, tables, names_of(tables, labels))

    def summary(self) -> str:
        """What was scored, by which protocol, and with which weights."""
        scored = [rows[0] for rows in self.tables.values() if rows and "frames" in rows[0]]
        if not scored:
            return "The paper's synthetic set."
        row, settings = scored[0], self.manifest["settings"]
        root = row["dataset_root"] if is_run(row) else settings["dataset"]["root"]
        data = root or "simulated scenes, not OPV2V"
        sentences = [f"{row['frames']} frames of {data}."]
        if protocol := row.get("dataset_protocol"):
            sentences.append(f"Scored by the protocol {protocol}.")
        swept = settings.get("sweep", {}).get("checkpoint")
        if checkpoints := swept or list(filter(None, [settings.get("checkpoint")])):
            sentences.append(f"Checkpoint{'s' * (len(checkpoints) > 1)}: {', '.join(checkpoints)}.")
        return " ".join(sentences)


def names_of(tables: Mapping[str, list[Row]], labels: Mapping[str, str]) -> Names:
    return Names([row for rows in tables.values() for row in rows if "scheme" in row], labels)


def _add_columns_of_version_0_2(row: Row) -> None:
    if "control_ms" in row and "total_ms" not in row:
        row["total_ms"] = row["airtime_ms"] + row["control_ms"]
        with_radio = "digital" if row["snr_db"] is None else "over the air"
        row["family"] = with_radio if row["total_ms"] else "no radio"
        row["ideal_link"] = "error-free control" if row["total_ms"] else ""
        row["deadline_ms"] = None
