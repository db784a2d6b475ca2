"""A fast parser for the plain YAML block style of OPV2V's label files.

It handles nested mappings whose values are single words, lists of words, or lists of such lists.
One regular expression matches a key with its whole list, which is several times as fast as PyYAML's
event parser.
"""

import re
from typing import Any

_WORD = r"(?!null|Null|NULL)[-+]?[\w.][\w.+-]*+"
_ENTRY = re.compile(
    rf"""(?P<indent>[ ]{{0,16}}) (?P<key>-?\w{{1,64}}):
    (?: [ ](?P<word>{_WORD}|\[\]|\{{\}})\n
      | \n(?P<items>(?:(?P=indent)-[ ]{_WORD}\n)++)
      | \n(?P<rows>(?:(?P=indent)-[ ]-[ ]{_WORD}\n(?:(?P=indent)[ ][ ]-[ ]{_WORD}\n)*+)++)
      | \n
    ) | .+""",
    re.ASCII | re.DOTALL | re.VERBOSE,
)


def parse_plain(text: str, keep_case: bool) -> dict[str, Any] | None:
    """The content as `read_yaml` returns it, or None if any line is invalid or in another style."""
    root: dict[str, Any] = {}
    mapping, level = root, ""
    outer: list[tuple[dict[str, Any], str]] = []
    awaiting = None  # the last key, if a deeper mapping may still become its value
    for indent, key, word, items, rows in _ENTRY.findall(text.replace("\r\n", "\n")):
        if awaiting and indent > level:
            outer.append((mapping, level))
            mapping[awaiting] = {}
            mapping, level = mapping[awaiting], indent
        while indent < level:
            mapping, level = outer.pop()
        if not key or indent != level:
            return None
        key, awaiting = key if keep_case else key.lower(), None
        if items:
            mapping[key] = items.split()[1::2]
        elif word:
            mapping[key] = [] if word == "[]" else {} if word == "{}" else word
        elif rows:
            mapping[key] = [row.split()[::2] for row in rows.split("- - ")[1:]]
        else:
            mapping[key], awaiting = None, key
    return root or None
