"""Whether the radio's settings suit the model, and whether each of them can act."""

from collections.abc import Sequence

from airfusion_perception.common.errors import InputError
from airfusion_perception.features.pooling import NON_NEGATIVE
from airfusion_perception.interop.opencood.backend.model import BackendModel
from airfusion_perception.link.maps import POOLING_SETTINGS
from airfusion_perception.link.settings import Radio
from airfusion_perception.model.base import CooperativeModel
from airfusion_perception.runs.config import Invocation, split_override
from airfusion_perception.runs.schema import Pipeline


def check_radios(call: Invocation, model: CooperativeModel, radios: Sequence[Radio]) -> list[str]:
    """Refuse what the model cannot do. Returns a warning for each setting that would be ignored."""
    for radio in radios:
        if reason := refusal(model, radio):
            raise InputError(reason)
    given = dict(map(split_override, call.overrides))
    given.pop("channel._target_", None)  # it is a choice of channel, as `channel=` is
    if all(radio.power_dbm == Pipeline.model_fields["power_dbm"].default for radio in radios):
        given.pop("power_dbm", None)  # people write the default out with every scheme
    schemes = ", ".join(dict.fromkeys(radio.scheme for radio in radios))
    warnings = [
        f"{name}={value} has no effect with scheme={schemes}, this link and this checkpoint."
        for name, value in given.items()
        if all(_ignores(model, radio, name) for radio in radios)
    ]
    if not model.scores_voxels and any(
        radio.protocol.reads("selection") and radio.medium_settings(False).deadline_ms is not None
        for radio in radios
    ):
        warnings.append(
            "This checkpoint does not score its voxels, so what helpers leave out to keep "
            "link.deadline_ms may be vehicles."
        )
    return warnings


def _ignores(model: CooperativeModel, radio: Radio, setting: str) -> bool:
    pooling = radio.link.pooling or model.pooling
    unused_by_model = {
        "link.snr_aware": not model.uses_snr and pooling != "max",
        "link.weights": pooling != "weighted",
        "link.max_norm": pooling != "max",
    }
    if isinstance(model, BackendModel):
        unused_by_model |= {f"link.{name}": True for name in POOLING_SETTINGS}
        if model.config.selects_cells and radio.protocol.sends == "features":
            unused_by_model |= {"link.threshold": True, "link.selection": True}
    return unused_by_model.get(setting) or radio.ignores(setting, model.scores_voxels)


def refusal(model: CooperativeModel, radio: Radio) -> str | None:
    """Why the model cannot run with this radio, or None if it can."""
    if isinstance(model, BackendModel):
        reason = model.refusal(radio.protocol)
        return reason and f"scheme={radio.scheme} does not work with this checkpoint. {reason}"
    pooling = radio.link.pooling or model.pooling
    if model.signed_features and pooling in NON_NEGATIVE:
        return (
            f"link.pooling={pooling} needs non-negative features, and this model sends "
            "signed ones. Use checkpoint=paper, or another pooling."
        )
    needs_scores = radio.set_budget_ms is not None and radio.protocol.sends != "boxes"
    if needs_scores and not model.scores_voxels:
        return (
            "link.airtime_budget_ms needs a model that scores its voxels, such as "
            "checkpoint=compact. This one sends every occupied voxel; leave the budget out."
        )
    return None
