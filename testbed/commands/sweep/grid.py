"""The keys that a sweep varies, and the grid of points that their values form."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from testbed.config.overrides import Overrides, key_values, parse_overrides
from testbed.config.typed_table import shown
from testbed.errors import InputError

MAX_POINTS = 2000

Vary = Sequence[str] | Mapping[str, Iterable[object]]
"""Either "section.key=A,B,…" texts, or Python values by dotted key."""

# A quote opens a string only where a value begins: an unquoted name may contain an apostrophe.
_TOKEN = re.compile(r"""(?:^|(?<=[,\[{=]))\s*(?:"(?:\\.|[^"\\])*"|'[^']*')|[][{},]""")
_RANGE = re.compile(r"(-?[0-9]{1,19})\.\.(-?[0-9]{1,19})")


@dataclass(frozen=True)
class Point:
    """`values` holds each varied key's validated value, and `overrides` every key that is set."""

    number: int
    values: dict[str, object]
    overrides: dict[str, object]

    def __str__(self) -> str:
        return ", ".join(f"{key}={value_text(value)}" for key, value in self.values.items())


def value_text(value: object) -> str:
    """A value as it would be typed after `--set key=`."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(value_text, value))}]"
    if isinstance(value, dict):
        return f"{{{', '.join(f'{key} = {value_text(item)}' for key, item in value.items())}}}"
    return "unset" if value is None else str(value)


def grid_points(vary: Vary, overrides: Overrides = (), seed: int | None = None) -> list[Point]:
    """Every combination, numbered from 1, with the last key changing fastest."""
    parse_overrides(overrides)  # also those that a later value of the same key replaces
    fixed = dict(key_values(overrides)) | ({} if seed is None else {"seed": seed})
    taken = {change.path for change in parse_overrides(fixed)}
    given = _given_values(vary)
    if (count := math.prod(len(values) for _, values in given)) > MAX_POINTS:
        raise InputError(
            f"--vary makes {count:,} points or more, and a sweep takes at most {MAX_POINTS:,}. "
            "Give fewer values, or split the sweep."
        )
    axes = {}
    for written, values in given:
        checked = [parse_overrides({written: value}, "--vary")[0] for value in values]
        key, texts = ".".join(map(str, checked[0].path)), [value_text(c.value) for c in checked]
        if checked[0].path in taken:
            raise InputError(f"--vary {key}: this key is varied or set twice. Keep one.")
        if repeated := [text for text, count in Counter(texts).items() if count > 1]:
            raise InputError(f"--vary {key}: {shown(repeated[0])} is given twice. Keep one.")
        taken.add(checked[0].path)
        axes[key] = [(value, change.value) for value, change in zip(values, checked, strict=True)]
    return [
        Point(
            number,
            {key: checked for key, (_, checked) in zip(axes, choice, strict=True)},
            fixed | {key: value for key, (value, _) in zip(axes, choice, strict=True)},
        )
        for number, choice in enumerate(itertools.product(*axes.values()), 1)
    ]


def _given_values(vary: Vary) -> list[tuple[str, list[Any]]]:
    pairs: list[tuple[str, object]]
    if isinstance(vary, Mapping):
        pairs = list(vary.items())
    else:
        texts = [vary] if isinstance(vary, str) else vary
        pairs = [(key, values) for key, _, values in (text.partition("=") for text in texts)]
    if not pairs:
        raise InputError("nothing to vary. Give a key and its values, like scheme.users=3,4,6.")
    given = []
    for key, values in pairs:
        listed = _with_ranges(key, _split(values)) if isinstance(values, str) else values
        listed = listed if isinstance(listed, Iterable) else [listed]
        given.append((key, list(itertools.islice(listed, MAX_POINTS + 1))))
        if not key.strip() or not given[-1][1]:
            raise InputError(
                f"--vary {shown(key)}: write section.key=A,B,…, like scheme.users=3,4,6."
            )
    return given


def _with_ranges(key: str, values: list[str]) -> Iterator[str]:
    """Each value, with 4..7 standing for 4, 5, 6, 7."""
    for value in values:
        if not (ends := _RANGE.fullmatch(value)):
            yield value
        elif (first := int(ends[1])) <= (last := int(ends[2])):
            yield from map(str, range(first, last + 1))
        else:
            raise InputError(f"--vary {key}: the range {value} is empty. Write {last}..{first}.")


def _split(text: str) -> list[str]:
    """Splits at the commas outside brackets and quotes. A trailing comma is ignored."""
    cuts, depth = [-1], 0
    for token in _TOKEN.finditer(text):
        depth += (token[0] in ("[", "{")) - (token[0] in ("]", "}"))
        if token[0] == "," and depth <= 0:
            cuts.append(token.start())
    ends = itertools.pairwise([*cuts, len(text)])
    values = [text[start + 1 : end].strip() for start, end in ends]
    return values if values[-1] else values[:-1]
