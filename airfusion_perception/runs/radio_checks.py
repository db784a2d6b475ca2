"""Whether the radio's settings suit the model, and whether each of them can act."""

from collections.abc import Sequence

from airfusion_perception.common.errors import InputError
from airfusion_perception.features.pooling import NON_NEGATIVE
from airfusion_perception.link.settings import Radio
from airfusion_perception.model.base import CooperativeModel
from airfusion_perception.runs.config import Invocation, split_override
from airfusion_perception.runs.schema import Pipeline


def check_radios(call: Invocation, model: CooperativeModel, radios: Sequence[Radio]) -> list[str]:
    """Refuse what the model cannot do. Returns a warning for each setting that would be ignored."""
    for radio in radios:
        _refuse_mismatch(model, radio)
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
    return unused_by_model.get(setting) or radio.ignores(setting, model.scores_voxels)


def _refuse_mismatch(model: CooperativeModel, radio: Radio) -> None:
    pooling = radio.link.pooling or model.pooling
    if model.signed_features and pooling in NON_NEGATIVE:
        raise InputError(
            f"link.pooling={pooling} needs non-negative features, and this model sends "
            "signed ones. Use checkpoint=paper, or another pooling."
        )
    needs_scores = radio.set_budget_ms is not None and radio.protocol.sends != "boxes"
    if needs_scores and not model.scores_voxels:
        raise InputError(
            "link.airtime_budget_ms needs a model that scores its voxels, such as "
            "checkpoint=compact. This one sends every occupied voxel; leave the budget out."
        )
