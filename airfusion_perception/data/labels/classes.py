"""Which classes of labelled objects are vehicles: those with four wheels or more."""

import re
import unicodedata
from functools import lru_cache

_VEHICLE = re.compile(
    r"((?!non).*(car|truck|bus|vehicle)|(mini)?van|lorry|suv|sedan|taxi|pickup|trailer|ambulance)s?"
)
_OTHER = re.compile(
    r".*(pedestrian|person|people|human|walker|child|worker|rider|cycl|bike|scooter|moped|stroller"
    r"|wheelchair|animal|cone|barrier|barrow|bollard|trash|hydrant|cart$|sign|light|pole|tree"
    r"|dontcare|ignore|nonmotor|nonvehicle).*"
)


def plain_class(name: object) -> str:
    """A class name in lower case without separators, so `Police_Car` becomes `policecar`."""
    return re.sub(r"[^\w.]|_", "", unicodedata.normalize("NFKC", str(name)).lower()).strip(".")


@lru_cache(maxsize=256)
def is_vehicle(name: str) -> bool | None:
    """Whether a class from `plain_class` is a vehicle, or None if the class is unknown.

    Dotted names, as in nuScenes and CARLA, are understood too.
    """
    parts = name.split(".")
    if _VEHICLE.fullmatch(parts[-1]):
        return True
    if _OTHER.fullmatch(name):
        return False
    return True if any(map(_VEHICLE.fullmatch, parts[1:])) else None
