"""The names that weights had in checkpoints of format 1."""

_MOVED = {
    "neck.": "backbone.neck.",
    "encoder.glance.": "encoder.coarse_pass.",
    "encoder.look.": "encoder.fine_pass.",
    "encoder.guess.": "encoder.box.",
}


def current_weight_name(name: str) -> str:
    """Today's name of a weight that version 0.1 or 0.2 stored as `name`."""
    for old, new in _MOVED.items():
        if name.startswith(old):
            return new + name.removeprefix(old)
    return name
