"""Converts journal lines of earlier formats to the current one."""

from typing import Any


def current_entry(entry: dict[str, Any]) -> dict[str, Any]:
    """What an earlier format did not record becomes None, which the metrics report as unknown."""
    records, detections = entry.get("records", []), entry.get("detections")
    if entry.get("format") == 1:  # it had no ledger
        for record in records:
            record |= dict.fromkeys(("control_bits", "energy_mj", "measured_snr"))
        for record in filter(None, [*records, detections]):
            record["total_ms"] = record["airtime_ms"] + record["control_ms"]
    if entry.get("format") in (1, 2):
        for record in records:
            record["superposed"] = None
        if detections:
            detections["protocol"] = None
    if entry.get("format") in (1, 2, 3):
        for record in records:
            for name in ("hits_3d", "payload_bytes", "channel_uses", "helpers_heard"):
                record.setdefault(name, None)
    return entry
