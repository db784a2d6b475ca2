"""V2X-Real: OPV2V's layout, with `.bin` clouds and many classes."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, ClassVar

from airfusion_perception.common.errors import InputError
from airfusion_perception.data.formats.opv2v import Opv2v
from airfusion_perception.data.index import Scenario
from airfusion_perception.data.reader import Protocol

_V2V_ONLY_DATE = "2023-04-07"  # V2X-Real evaluates the scenarios of this day in its V2V mode only


class V2xReal(Opv2v):
    defaults: ClassVar[Mapping[str, Any]] = {
        "truth_range_m": (-100, -40, -15, 100, 40, 15),
        "radio_range_m": 50,
        "right_handed": True,
    }
    protocols: ClassVar[Mapping[str, Protocol]] = {
        "all_scenarios": Protocol(),
        "vc": Protocol(),  # vehicle-centric: the ego is a vehicle, and all agents help
        "ic": Protocol({"ego": "roadside"}),  # infrastructure-centric
        "v2v": Protocol(),  # vehicles only
        "i2i": Protocol({"ego": "roadside"}),  # roadside units only
    }
    corners_in_height = 2
    merges_labels = False
    lists_what_it_sees = False
    cloud_suffix = ".bin"
    ticks_per_frame = 1

    def find_scenarios(self) -> dict[str, Scenario]:
        mode, scenarios = self.settings.protocol, super().find_scenarios()
        if not scenarios:
            raise InputError(
                f"No scenario in dataset.root={self.root} is part of dataset.protocol={mode}. "
                f"v2v needs vehicles, i2i needs roadside units, and only v2v uses the scenarios "
                f"of {_V2V_ONLY_DATE}."
            )
        return {name: replace(s, roadside_first=mode == "ic") for name, s in scenarios.items()}

    def find_agents(self, scenario: Path) -> tuple[tuple[str, ...], tuple[str, ...]]:
        mode, (vehicles, roadside) = self.settings.protocol, super().find_agents(scenario)
        v2v_only = _V2V_ONLY_DATE in scenario.name and scenario.parent.name.lower() != "train"
        if v2v_only and mode in ("vc", "ic", "i2i"):
            return (), ()
        return () if mode == "i2i" else vehicles, () if mode == "v2v" else roadside

    def is_target(self, kind: str) -> bool:
        """Only V2X-Real's class "vehicle" is scored. Its class "truck" has vans and buses."""
        return kind in ("car", "policecar", "longvehicle", "vehicle")


READER = V2xReal
