"""A scenario's index, from the file names in OPV2V's layout."""

import math
from decimal import Decimal
from pathlib import Path

from airfusion_perception.data.formats.opv2v.folders import (
    FRAME_FILE,
    folders_in,
    is_label,
    is_picture,
    names_in,
)
from airfusion_perception.data.index import (
    FRAME_PERIOD_MS,
    Recording,
    Scenario,
    clock_tick_ms,
    nearest_in_time,
    period_ms,
    plain_number,
)

_CLOUD_SUFFIXES = ((".pcd", ".bin"), ".ply", ".npy")  # in the order of preference
Files = dict[str, list[str]]  # an agent's file names, by timestamp


def index_scenario(
    folder: Path,
    vehicles: tuple[str, ...],
    roadside: tuple[str, ...],
    cloud_suffix: str,
    ticks_per_frame: int,
    tick_ms: float | None,
) -> Scenario:
    """List the recordings of these agents in `folder`. Only file names are read.

    `cloud_suffix` is preferred if a cloud exists in several formats. Timestamps that are counters
    advance by `ticks_per_frame` every 100 ms, unless `tick_ms` gives their unit.
    """
    files, strays = _list_files(folder, vehicles + roadside)
    timestamps = sorted({stamp for own in files.values() for stamp in own}, key=Decimal)
    clock_ms, guess_ms = clock_tick_ms(timestamps), None
    steps = (int(stamp) - int(timestamps[0]) for stamp in timestamps)
    if not (tick_ms or clock_ms) and math.gcd(*steps) % ticks_per_frame:
        guess_ms = FRAME_PERIOD_MS  # the timestamps do not follow the format's step
    unit_ms = Decimal(str(tick_ms or clock_ms or guess_ms or FRAME_PERIOD_MS / ticks_per_frame))

    # If the agents are synchronised, a timestamp that one of them lacks means a missing file.
    synchronised = not (tick_ms or clock_ms) or _are_synchronised(
        [set(own) for own in files.values() if own]
    )
    recordings: dict[str, dict[str, Recording]] = {}
    for agent, own in files.items():
        home = folder / agent
        recordings[agent] = {
            stamp: Recording(
                folder.name,
                agent,
                agent in roadside,
                float((Decimal(stamp) - Decimal(timestamps[0])) * unit_ms),
                home,
                *_file_names(stamp, own.get(stamp, []), cloud_suffix),
            )
            for stamp in (timestamps if synchronised or not own else sorted(own, key=Decimal))
        }
    tracks = {agent: list(own.values()) for agent, own in recordings.items()}
    if synchronised:
        instants = {t: {agent: own[t] for agent, own in recordings.items()} for t in timestamps}
    else:
        instants = _nearest_instants(recordings, tracks)
    ego_timestamps = {agent: tuple(own) for agent, own in recordings.items()}
    return Scenario(
        folder, vehicles, roadside, tracks, instants, dict(ego_timestamps), strays, guess_ms
    )


def _list_files(folder: Path, agents: tuple[str, ...]) -> tuple[dict[str, Files], tuple[Path, ...]]:
    """Each agent's files by timestamp, and the paths that belong to no frame.

    If a timestamp is written in several ways, such as 69 and 000069, the first one found is used.
    """
    spelling: dict[str, str] = {}
    files: dict[str, Files] = {agent: {} for agent in agents}
    strays = [child for child in folders_in(folder) if child.name not in agents]
    for agent, own in files.items():
        for name in names_in(folder / agent):
            if match := FRAME_FILE.fullmatch(name):
                stamp = spelling.setdefault(plain_number(match[1]), match[1])
                own.setdefault(stamp, []).append(name)
            elif not is_picture(name):
                strays.append(folder / agent / name)
        # Among integer timestamps, a lone 000004.1.yaml is a duplicate, not a time in seconds.
        if any("." not in stamp for stamp in own):
            for stamp in [stamp for stamp in own if "." in stamp and len(own[stamp]) == 1]:
                strays.append(folder / agent / own.pop(stamp)[0])
    return files, tuple(strays)


def _file_names(stamp: str, names: list[str], cloud_suffix: str) -> tuple[str, str]:
    """The names of a frame's cloud and labels. A file that is missing gets the usual name."""
    cloud, label = stamp + cloud_suffix, f"{stamp}.yaml"
    if cloud not in names:
        clouds = [name for name in names if not is_label(name)]
        readable = (n for kind in _CLOUD_SUFFIXES for n in clouds if n.lower().endswith(kind))
        cloud = next(readable, clouds[0] if clouds else cloud)
    return cloud, label if label in names else next(filter(is_label, names), label)


def _are_synchronised(timestamps: list[set[str]]) -> bool:
    """Whether each agent shares most of its timestamps with the one that has the most."""
    longest = max(timestamps, key=len)
    return all(2 * len(own & longest) > len(own) for own in timestamps)


def _nearest_instants(
    recordings: dict[str, dict[str, Recording]], tracks: dict[str, list[Recording]]
) -> dict[str, dict[str, Recording]]:
    """For unsynchronised LiDARs: each agent's nearest recording within 3/4 of a period."""
    reach_ms = period_ms(list(tracks.values())) or FRAME_PERIOD_MS
    instants = {}
    for own in recordings.values():
        for stamp, recording in own.items():
            near = (nearest_in_time(track, recording.time_ms) for track in tracks.values())
            instants[stamp] = {
                r.agent: r for r in near if abs(r.time_ms - recording.time_ms) < 0.75 * reach_ms
            }
    return instants
