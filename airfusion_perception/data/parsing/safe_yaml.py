"""Reads YAML, including NumPy's tags, without running code.

Scalars stay strings, and the caller converts them. This way `1e-05`, which is a string in YAML 1.1,
works like any other number, and an id such as `010` is not read as octal.
"""

import base64
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from airfusion_perception.common.errors import DamagedFileError, InputError
from airfusion_perception.data.parsing.plain_yaml import parse_plain
from airfusion_perception.data.parsing.raw import as_text, as_utf8, read_bytes

MAX_BYTES = 4 * 2**20
MAX_DEPTH = 32
MAX_NODES = 500_000  # with all aliases expanded

_NULLS = frozenset(("", "~", "null", "Null", "NULL"))
_STANDARD = "tag:yaml.org,2002:"
_ALLOWED_TAG = re.compile(
    r"!|tag:yaml\.org,2002:(str|int|float|bool|null|seq|map|binary|python/tuple"
    r"|python/name:numpy\.ndarray"
    r"|python/object/apply:numpy\.(dtype|_?core\.multiarray\.(_reconstruct|scalar)))"
)


def read_yaml(path: Path, keep_case: bool = False) -> tuple[Any, bool]:
    """The content as dicts, lists, text and None, and whether the file ends with a line break.

    Keys are in lower case, unless `keep_case`. NumPy's arrays and scalars become lists and numbers.
    """
    text = as_text(as_utf8(read_bytes(path, MAX_BYTES)))
    plain = parse_plain(text, keep_case) if len(text) <= MAX_NODES else None
    try:
        return plain or _build(path, text, keep_case), text.endswith(("\n", "\r"))
    except yaml.YAMLError as error:
        if "maximum nesting depth" in str(error):  # the scanner reads ahead, and has its own limit
            raise _past_limits(path) from None
        cause = " ".join(str(error).replace(' "<unicode string>",', "").split())
        raise DamagedFileError(path, f"it is cut short or is not valid YAML: {cause}") from None
    except InputError:
        raise
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError) as error:
        raise DamagedFileError(path, f"it holds a broken value: {error}") from None


@dataclass(slots=True)
class _Node:
    """A collection that is being read, or a value that an anchor names."""

    tag: str = ""
    anchor: str | None = None
    value: Any = field(default_factory=list)
    size: int = 1  # the number of values in it, with aliases expanded
    depth: int = 0  # the levels below it


def _build(path: Path, text: str, keep_case: bool) -> Any:
    """Build the content from parser events, without recursion, and stop at the first limit."""
    stack = [_Node()]
    anchored: dict[str | None, _Node] = {}
    event: Any
    for event in yaml.parse(text, Loader=yaml.CBaseLoader):
        kind, parent = type(event), stack[-1]
        if kind is yaml.ScalarEvent:
            value = _scalar(path, event)
            parent.value.append(value)
            parent.size += 1
            if event.anchor:
                anchored[event.anchor] = _Node(value=value, size=1 + len(event.value) // 16)
        elif kind is yaml.SequenceStartEvent or kind is yaml.MappingStartEvent:
            stack.append(_Node(_allowed_tag(path, event), event.anchor))
        elif (
            kind is yaml.SequenceEndEvent or kind is yaml.MappingEndEvent or kind is yaml.AliasEvent
        ):
            if kind is not yaml.AliasEvent:
                node = stack.pop()
                is_mapping = kind is yaml.MappingEndEvent
                node.value = _mapping(node, keep_case) if is_mapping else _sequence(node)
                node.depth += 1
                anchored[node.anchor] = node
            elif event.anchor in anchored:
                node = anchored[event.anchor]
            else:
                raise ValueError(f"the alias *{event.anchor} names nothing before it")
            parent = stack[-1]
            parent.value.append(node.value)
            parent.size += node.size
            parent.depth = max(parent.depth, node.depth)
        if parent.size > MAX_NODES or len(stack) + stack[-1].depth > MAX_DEPTH + 1:
            raise _past_limits(path)
    documents = [document for document in stack[0].value if document is not None]
    if len(documents) > 1:
        raise ValueError("it has several documents")
    return documents[0] if documents else None


def _past_limits(path: Path) -> InputError:
    return InputError(
        f"{path} is past the limits for YAML: {MAX_DEPTH} levels of nesting, and "
        f"{MAX_NODES:,} values with aliases written out. Remove or replace the file."
    )


def _allowed_tag(path: Path, event: Any) -> str:
    if event.tag and not _ALLOWED_TAG.fullmatch(event.tag):
        raise InputError(
            f"{path}, line {event.start_mark.line + 1}: the YAML tag "
            f"{event.tag.replace(_STANDARD, '!!')} could run code. Only NumPy's arrays and "
            "tuples are read. Save the value as plain numbers."
        )
    return event.tag or ""


def _scalar(path: Path, event: Any) -> str | bytes | None:
    if event.tag and _allowed_tag(path, event).endswith(":binary"):
        return base64.b64decode(event.value)
    return None if event.value in _NULLS and not event.style else event.value


def _sequence(node: _Node) -> Any:
    if node.tag.endswith(".scalar"):
        dtype, content = node.value
        return np.frombuffer(content, _numeric(dtype)).item()
    return node.value


def _mapping(node: _Node, keep_case: bool) -> Any:
    keys = [str(key).strip() for key in node.value[::2]]
    keys = keys if keep_case else [key.lower() for key in keys]
    mapping = dict(zip(keys, node.value[1::2], strict=True))
    merged = mapping.pop("<<", [])
    for defaults in merged if isinstance(merged, list) else [merged]:
        mapping = defaults | mapping
    if node.tag.endswith("numpy.dtype"):
        return mapping["state"][1] + mapping["args"][0]
    if node.tag.endswith("._reconstruct"):
        _, shape, dtype, fortran, content = mapping["state"]
        order: Any = "F" if fortran.lower() == "true" else "C"
        array = np.frombuffer(content, _numeric(dtype)).reshape(
            [int(n) for n in shape], order=order
        )
        node.size += array.size * array.ndim
        return array.tolist() if 0 < array.size * array.ndim <= MAX_NODES else []
    return mapping


def _numeric(code: str) -> np.dtype:
    if not re.fullmatch(r"[<>|=][fiub][1248]", code):
        raise ValueError(f"an array of type {code[:20]!r}, which is not a number")
    return np.dtype(code)
