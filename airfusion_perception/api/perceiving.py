"""`perceive`."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from airfusion_perception.api.arguments import make_call
from airfusion_perception.api.frames import Frame, Frames
from airfusion_perception.api.model import Model
from airfusion_perception.common.errors import InputError
from airfusion_perception.data.annotation import remark_sentences
from airfusion_perception.data.index import FrameKey
from airfusion_perception.evaluation.inference.evaluator import Evaluator, OperatingPoint
from airfusion_perception.evaluation.inference.warnings import run_warnings
from airfusion_perception.evaluation.running.snapshot import take_snapshot
from airfusion_perception.model.network import Network
from airfusion_perception.radio.ledger import Ledger
from airfusion_perception.runs.keywords import refuse
from airfusion_perception.runs.radio_checks import check_radios
from airfusion_perception.runs.resources import choose_voxeliser
from airfusion_perception.runs.schema import Eval

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OF_A_RUN = ("frames", "workers", "pictures", "output_dir", "overwrite")


@dataclass(frozen=True, eq=False, repr=False)
class Perception:
    """What the ego detects in one frame, and what the link cost.

    Attributes:
        boxes: [N, 7], best first: x, y, z of the centre, length, width and height in metres, and
            the yaw in radians. They are in the ego's LiDAR frame, as the data set stores it.
        scores: [N], each box's confidence from 0 to 1.
        ledger: The time, bits and energy that were spent on the air.
        voxels_sent: How many voxels crossed the link.
        snr_db: [B], the SNR that the ego planned for each block. Empty unless the air adds up.
        left_out: The ids of the helpers that had something to send, of which nothing arrived.
        protocol: "superposition", "orthogonal" or "pairing_first" for the built-in over-the-air
            schemes, and otherwise None.
        superposed_share: Of the voxels received, the share that two or more senders added up in
            the air. None for a digital scheme.

    Examples:
        >>> import airfusion_perception as af
        >>> seen = af.perceive(af.load_model(), af.open_dataset("demo")[0])
        >>> confident = seen.boxes[seen.scores > 0.5]
        >>> seen.plot().savefig("frame.png")
    """

    boxes: NDArray
    scores: NDArray
    ledger: Ledger
    voxels_sent: int
    snr_db: NDArray
    left_out: list[str]
    protocol: str | None
    superposed_share: float | None
    # The pictures take the frame through the model again, so that a result holds no clouds.
    _snapshot: Callable[[], dict[str, NDArray]] = field(repr=False)

    def plot(self) -> "Figure":
        """The frame from above: what the ego finds alone, beside this result."""
        from airfusion_perception.plots.birds_eye import draw_frame

        return draw_frame(self._snapshot())

    def plot_block(self) -> "Figure":
        """One block of an over-the-air scheme: who sends which voxel on which subcarrier."""
        from airfusion_perception.plots.block import draw_block

        if not len(self.snr_db):
            raise InputError("There is no block to draw, since nothing was added over the air.")
        return draw_block(self._snapshot())

    def __repr__(self) -> str:
        sent = f"{self.voxels_sent} voxels sent in {self.ledger.total_ms:.3g} ms"
        return f"<Perception: {len(self.boxes)} boxes, {sent}>"


def perceive(model: Model | Network, frame: Frame, **settings: Any) -> Perception:
    """Take one frame from points to boxes: encode, send across the channel, and detect.

    The boxes are those that `airfusion eval` writes for this frame. The channel and the noise
    depend only on `seed` and on the frame's scenario, timestamp and ego, so every scheme meets
    the same ones. What `eval` would warn of comes as a `UserWarning`.

    Args:
        model: From `load_model` or `train`, or a `Network` of your own.
        frame: From `open_dataset` or `make_frame`.
        **settings: Those of `airfusion eval`, such as `scheme`, `power_dbm` (each agent's budget
            for one OFDM symbol), `channel`, `link`, `correct` and `seed`.

    Raises:
        ValueError: If a setting is wrong, or the ego's files cannot be read.

    Examples:
        >>> import airfusion_perception as af
        >>> model, frame = af.load_model(), af.open_dataset("demo")[0]
        >>> seen = af.perceive(model, frame, power_dbm=0, channel="tdl", link={"deadline_ms": 1})
        >>> seen.boxes.shape == (len(seen.scores), 7), seen.ledger.total_ms <= 1
        (True, True)
    """
    refuse(settings, _OF_A_RUN, "is for a run over many frames. Use evaluate.")
    if not isinstance(frame, Frame):
        raise InputError(
            f"perceive takes one frame, such as frames[0], and not {type(frame).__name__}."
        )
    call, opened = make_call("eval", model, frame, settings)
    checked = call.settings(Eval)
    point, placed = checked.point(), opened.for_inference(checked)
    network = placed.model
    found = [*placed.warnings, *check_radios(call, network, [point.radio])]
    dataset, (key,) = opened.frames(checked.dataset)
    evaluator = Evaluator(network, dataset, choose_voxeliser(checked))
    if point.radio.protocol.needs_occupancy:
        evaluator = _with_occupancy(evaluator, frame._source, point)
    loaded = evaluator.load(key, [point])
    if not loaded.views:
        raise loaded.skipped[0]
    (result,) = evaluator.run(loaded, [point])
    found += run_warnings(evaluator, [key], [point])
    found += remark_sentences(result.frame.remarks)
    for warning in (*found, *(f"Skipped {error}" for error in loaded.skipped)):
        warnings.warn(warning, stacklevel=2)
    detections, report = result.perception.detections, result.perception.report
    with np.errstate(divide="ignore"):
        snr_db = 10 * np.log10(report.snr)
    return Perception(
        result.frame.as_stored(detections.boxes),
        detections.scores,
        report.ledger,
        len(report.cells_sent),
        snr_db,
        [result.frame.agents[k].id for k in report.left_out],
        report.protocol,
        report.superposed_share,
        partial(_snapshot, evaluator, key, point),
    )


def _with_occupancy(evaluator: Evaluator, frames: Frames, point: OperatingPoint) -> Evaluator:
    """`link.waiver=dataset` takes a pass over all the frames, so its mask is kept with them."""
    model = evaluator.model
    cells_of = model.config.grid if model.voxels_are_pillars else model
    same = cells_of, evaluator.dataset.settings, point.view
    if same not in frames._occupancy:
        keys = frames._selection.keys
        frames._occupancy[same] = evaluator.with_occupancy(keys, [point], 1).ever_occupied
    return replace(evaluator, ever_occupied=frames._occupancy[same])


def _snapshot(evaluator: Evaluator, key: FrameKey, point: OperatingPoint) -> dict[str, NDArray]:
    fused, alone = evaluator.run(evaluator.load(key, [point]), [point, point.alone()])
    return take_snapshot(fused, alone, evaluator.model, point.radio.scheme)
