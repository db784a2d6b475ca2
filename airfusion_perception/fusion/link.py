"""The settings of a link: those of the medium, and those of every scheme."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, PrivateAttr, create_model, model_validator

from airfusion_perception.common.seeds import Seed
from airfusion_perception.common.settings import Settings
from airfusion_perception.fusion.medium import Medium
from airfusion_perception.fusion.scheme import Scheme
from airfusion_perception.fusion.schemes import BUILT_IN, PLUGGED_IN, find_scheme
from airfusion_perception.radio.channel import Channel, Decibels, Site
from airfusion_perception.radio.drawn import DrawnChannel
from airfusion_perception.radio.messages import MediumSettings

AUTO_DEADLINE_MS = 10.0
AUTO_BUDGET_MS = 2.0

SchemeName = Annotated[str, AfterValidator(lambda name: find_scheme(name) and name)]
_Milliseconds = Annotated[float, Field(ge=0, le=1e9)]
_groups: list[type[Settings]] = [MediumSettings, *BUILT_IN.values()]
_fields: dict[str, Any] = {
    name: (field.annotation, field)
    for group in _groups
    for name, field in group.model_fields.items()
}
_AllFields: Any = create_model("_AllFields", __base__=Settings, **_fields)


class LinkSettings(_AllFields):
    """All `link.` settings, with the defaults of `link=fast`. docs/settings.md explains each."""

    deadline_ms: _Milliseconds | Literal["auto"] | None = "auto"
    airtime_budget_ms: _Milliseconds | Literal["auto"] | None = None
    plugged_in: tuple[tuple[str, Any], ...] = ()  # the settings of users' own schemes

    @model_validator(mode="before")
    @classmethod
    def _set_plugged_in_aside(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        theirs = {name for scheme in PLUGGED_IN.values() for name in scheme.model_fields}
        theirs -= cls.model_fields.keys()
        pairs = dict(values.get("plugged_in", ())) | {n: values[n] for n in values if n in theirs}
        hashable = tuple((n, tuple(v) if isinstance(v, list) else v) for n, v in pairs.items())
        return {n: v for n, v in values.items() if n not in theirs} | {"plugged_in": hashable}


def own_defaults(kind: type[Scheme]) -> dict[str, Any]:
    """The `link.` settings for which a user's scheme has another default than the link."""
    return {
        name: field.default
        for name, field in kind.model_fields.items()
        if name in LinkSettings.model_fields and not field.is_required()
        if field.default != LinkSettings.model_fields[name].default
    }


PAPER_LINK = LinkSettings(
    dealt_blocks=False,
    short_grant=False,
    spare_subcarriers=0,
    iq=False,
    selection=False,
    admission=False,
    power_control="nominal",
    deadline_ms=None,
    control_rate_mbps=12,
    channel_knowledge="perfect",
    bits=4,
    box_code="fine",
    box_merge="best",
)


class Radio(Settings):
    """All that decides how the helpers' data travels to the ego."""

    scheme: SchemeName
    power_dbm: Decibels
    link: LinkSettings
    channel: Channel
    _protocol: Scheme = PrivateAttr()

    @model_validator(mode="after")
    def _build_scheme(self) -> Self:
        kind, values = find_scheme(self.scheme), dict(self.link) | dict(self.link.plugged_in)
        own = {name: values[name] for name in kind.model_fields if name in values}
        self._protocol = kind.parse(own, "link.")
        self._protocol.check(self.channel, self.set_budget_ms)
        return self

    @property
    def protocol(self) -> Scheme:
        """The scheme that `scheme` names, with its settings from `link`."""
        return self._protocol

    @property
    def set_budget_ms(self) -> float | None:
        """The airtime budget, if it was given as a number."""
        budget_ms = self.link.airtime_budget_ms
        return None if budget_ms == "auto" else budget_ms

    @property
    def idealised(self) -> str:
        """What this link gives away that no radio would, in words. Empty if nothing."""
        gifts = {
            "error-free control": self.link.control_rate_mbps is not None,
            "perfect channel knowledge": self.link.channel_knowledge == "perfect",
        }
        has_radio = self.protocol.family != "no radio"
        return " and ".join(name for name, given in gifts.items() if given and has_radio)

    def medium(self, site: Site, seed: Seed, scored: bool) -> Medium:
        """Draw one frame's channel. `scored` says whether the model scores its voxels."""
        drawn = DrawnChannel.at(site, self.channel, seed)
        return Medium(drawn, self.power_dbm, self.medium_settings(scored))

    def medium_settings(self, scored: bool) -> MediumSettings:
        """`auto` sets a limit only where helpers can choose well what to send.

        For that they need scores, and no waiver may fix the voxels beforehand.
        """
        link = self.link
        values = {name: getattr(link, name) for name in MediumSettings.model_fields}
        if link.deadline_ms == "auto":
            values["deadline_ms"] = AUTO_DEADLINE_MS if scored and link.waiver == "frame" else None
        if link.airtime_budget_ms == "auto":
            dense = self.protocol.reads("waiver") and link.waiver != "frame"
            limited = scored and link.selection and not dense
            values["airtime_budget_ms"] = AUTO_BUDGET_MS if limited else None
        return MediumSettings(**values)

    def ignores(self, setting: str, scored: bool) -> bool:
        """Whether a setting of the radio, by its full name, has no effect under this scheme."""
        group, _, name = setting.partition(".")
        name, scheme = name.partition(".")[0], self.protocol
        if group == "link" and name and name not in MediumSettings.model_fields:
            return not scheme.reads(name) or (name in ("selection", "threshold") and not scored)
        if scheme.family == "no radio":
            return group == "power_dbm" or (group in ("link", "channel") and bool(name))
        if setting == "link.pilot_repeats":
            return self.link.channel_knowledge == "perfect"
        if setting == "link.packet_fill":
            return scheme.family == "over the air" or scheme.sends == "boxes"
        if setting == "link.short_lists":
            return scheme.sends == "boxes" or self.link.control_rate_mbps is not None
        if setting == "link.keep_assignment":
            return bool(self.channel.slots)
        if setting == "link.inversion":
            simple = self.channel.antennas == 1 and not self.channel.slots
            estimated = self.link.channel_knowledge == "pilots"
            return not (scheme.family == "over the air" and simple and estimated)
        return group == "channel" and self.channel.ignores(name, scheme.family == "over the air")
