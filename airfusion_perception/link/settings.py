"""The settings of a link: those of the medium, and those of every scheme."""

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, PrivateAttr, create_model, model_validator

from airfusion_perception.common.seeds import Seed
from airfusion_perception.common.settings import S, Settings
from airfusion_perception.compat.link import OldSwitches
from airfusion_perception.compat.names import current_target
from airfusion_perception.features.pooling import PoolingName
from airfusion_perception.fusion.scheme import Scheme
from airfusion_perception.protocol import power_rules
from airfusion_perception.protocol.airfusion import AirComp
from airfusion_perception.protocol.planned import can_plan
from airfusion_perception.radio.channels.base import Channel, Decibels, Site
from airfusion_perception.radio.channels.drawn import DrawnChannel
from airfusion_perception.radio.links.settings import MediumSettings
from airfusion_perception.radio.links.shannon.carrier import ShannonCarrier
from airfusion_perception.radio.links.slotted.carrier import SlotCarrier
from airfusion_perception.radio.medium import Medium
from airfusion_perception.schemes import BUILT_IN, PLUGGED_IN, find_scheme

AUTO_DEADLINE_MS = 10.0
AUTO_BUDGET_MS = 2.0

SchemeName = Annotated[str, AfterValidator(lambda name: find_scheme(name) and name)]
_Milliseconds = Annotated[float, Field(ge=0, le=1e9)]
_groups: list[type[Settings]] = [MediumSettings, *BUILT_IN.values(), OldSwitches]
_fields: dict[str, Any] = {
    name: (field.annotation, field)
    for group in _groups
    for name, field in group.model_fields.items()
}
_AllFields: Any = create_model("_AllFields", __base__=Settings, **_fields)


class LinkSettings(_AllFields):
    """All `link.` settings, with the defaults of `link=fast`."""

    deadline_ms: _Milliseconds | Literal["auto"] | None = Field(
        default="auto",
        description="The time limit for all phases of a frame together, in ms. `auto` is 10 ms "
        "for a model that scores its voxels and no limit for other models, and `null` "
        "is no limit.",
    )
    airtime_budget_ms: _Milliseconds | Literal["auto"] | None = Field(
        default=None,
        description="A further time limit for the data phase alone, in ms. `auto` is 2 ms if the "
        "helpers select their voxels.",
    )
    power_rule: str = Field(
        default="inversion",
        description="How over-the-air senders set their amplitudes. It is `inversion` (the "
        "paper's Lemma 1), `truncated`, `mmse`, or `module.Class` for a subclass of "
        "`PowerRule`.",
    )
    plugged_in: tuple[tuple[str, Any], ...] = Field(
        default=(),
        description="Stores the settings of power rules and of your own schemes. Set those as "
        "`link.<name>`, and not here.",
    )

    @model_validator(mode="before")
    @classmethod
    def _set_plugged_in_aside(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        rule = power_rules.rule_settings(values.get("power_rule", "inversion"))
        values = rule | values | {"power_rule": rule["power_rule"]}
        if isinstance(name := rule["power_rule"], str):
            taken = power_rules.find_rule(name).model_fields.keys() & cls.model_fields.keys()
            if taken:
                raise ValueError(
                    f"link.power_rule={name} has a field '{min(taken)}', which is a setting of "
                    "the link already. Give the field another name."
                )
        kinds: list[type[Settings]] = [*PLUGGED_IN.values(), *power_rules.KNOWN.values()]
        theirs = {name for kind in kinds for name in kind.model_fields}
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


def build_channel(values: Any) -> Any:
    """The channel that a config names under `_target_`. Anything else is passed through."""
    if isinstance(values, dict) and "_target_" in values:
        values = values | {"_target_": current_target(values["_target_"])}
    return Channel.build(values, "channel")


PAPER_LINK = LinkSettings(
    dealt_blocks=False,
    spare_subcarriers=0,
    iq=False,
    short_grant=False,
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
    """The scheme, power, link and channel by which the helpers' data reaches the ego."""

    scheme: SchemeName = Field(
        description="The fusion scheme: a built-in name, or `module.Class` for your own."
    )
    power_dbm: Decibels = Field(
        description="Each agent's transmit power in dBm, summed over the subcarriers."
    )
    link: LinkSettings = Field(description="The settings of the protocol and of the schemes.")
    channel: Channel = Field(description="The channel model and its settings.")
    _protocol: Scheme = PrivateAttr()
    _old_switches: OldSwitches = PrivateAttr()

    @model_validator(mode="after")
    def _build_scheme(self) -> Self:
        """Turn the settings into the objects that play a frame."""
        values = dict(self.link) | dict(self.link.plugged_in)

        def build(kind: type[S]) -> S:
            return kind.parse({n: values[n] for n in kind.model_fields if n in values}, "link.")

        self._old_switches, scheme = build(OldSwitches), build(find_scheme(self.scheme))
        if isinstance(scheme, AirComp):
            rule = build(power_rules.find_rule(self.link.power_rule))
            scheme = scheme.using(rule, self._old_switches.policy())
        scheme.check(self.channel, self.set_budget_ms)
        self._protocol = scheme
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
        """This link's idealisations, in words. It is empty if there are none."""
        idealisations = {
            "error-free control": self.link.control_rate_mbps is not None,
            "perfect channel knowledge": self.link.channel_knowledge == "perfect",
        }
        has_radio = self.protocol.family != "no radio"
        return " and ".join(name for name, on in idealisations.items() if on and has_radio)

    def medium(self, site: Site, seed: Seed, scored: bool) -> Medium:
        """Draw one frame's channel. `scored` says whether the model scores its voxels."""
        drawn = DrawnChannel.at(site, self.channel, seed)
        kind = SlotCarrier if self.channel.slots else ShannonCarrier
        carrier = kind(drawn, self.power_dbm, self.medium_settings(scored))
        return Medium(self._old_switches.adapt(carrier))

    def can_plan(self, pooling: PoolingName, scored: bool) -> bool:
        """Whether training can plan this link ahead, for a model that has this `pooling`."""
        limits = self.medium_settings(scored)
        unlimited = limits.deadline_ms is None and limits.airtime_budget_ms is None
        return can_plan(self.protocol, self.channel, pooling, scored or unlimited)

    def medium_settings(self, scored: bool) -> MediumSettings:
        """The medium's settings, with `auto` resolved.

        `auto` sets a time limit only if the helpers can choose what to send. For that the model
        has to score its voxels, and `link.waiver` must not fix them in advance.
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
        if group == "link" and name in OldSwitches.model_fields:
            return not self._old_switches.acts(
                name, scheme, self.channel, self.link.control_rate_mbps
            )
        if setting == "link.senders_apart" and not self._old_switches.allow_orthogonal(scheme):
            return True
        if group == "link" and name and name not in MediumSettings.model_fields:
            return not scheme.reads(name) or (name in ("selection", "threshold") and not scored)
        if scheme.family == "no radio":
            return group == "power_dbm" or (group in ("link", "channel") and bool(name))
        if setting == "link.pilot_repeats":
            return self.link.channel_knowledge == "perfect"
        if setting == "link.packet_fill":
            return scheme.family == "over the air" or scheme.sends == "boxes"
        if setting == "link.inversion":
            simple = self.channel.antennas == 1 and not self.channel.slots
            estimated = self.link.channel_knowledge == "pilots"
            return not (isinstance(scheme, AirComp) and simple and estimated)
        return group == "channel" and self.channel.ignores(name, scheme.family == "over the air")
