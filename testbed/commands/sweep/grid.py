"""The keys that a sweep varies, and the grid of points that their values form."""

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence

from testbed.config.overrides import Override, parse_overrides
from testbed.config.typed_table import shown
from testbed.errors import InputError

MAX_POINTS = 2000

Vary = Sequence[str] | Mapping[str, Iterable[object]]
"""Either "section.key=A,B,…" texts, or Python values by dotted key."""

# A quote opens a string only where a value begins: an unquoted name may contain an apostrophe.
_TOKEN = re.compile(r"""(?:^|(?<=[,\[{=]))\s*(?:"(?:\\.|[^"\\])*"|'[^']*')|[][{},]""")
_RANGE = re.compile(r"(-?[0-9]{1,19})\.\.(-?[0-9]{1,19})")


Point = tuple[Override, ...]
"""A value for each varied key."""


def point_text(point: Point) -> str:
    return ", ".join(f"{change.key}={value_text(change.value)}" for change in point)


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


def grid_points(vary: Vary, fixed: Sequence[Override] = ()) -> list[Point]:
    """Every combination, with the last key changing fastest. No `fixed` key may be varied."""
    pairs: list[tuple[str, object]]
    if isinstance(vary, Mapping):
        pairs = list(vary.items())
    else:
        pairs = [text.partition("=")[::2] for text in ([vary] if isinstance(vary, str) else vary)]
    if not pairs:
        raise InputError("nothing to vary. Give a key and its values, like scheme.users=3,4,6.")
    given = [(key, _values(key, values)) for key, values in pairs]
    if (count := math.prod(len(values) for _, values in given)) > MAX_POINTS:
        raise InputError(
            f"--vary makes {count:,} points or more, and a sweep takes at most {MAX_POINTS:,}. "
            "Give fewer values, or split the sweep."
        )
    axes: dict[str, list[Override]] = {}
    for written, values in given:
        axis = parse_overrides([(written, value) for value in values], "--vary")
        key = axis[0].key
        if key in axes or any(change.key == key for change in fixed):
            raise InputError(f"--vary {key}: this key is varied or set twice. Keep one.")
        ((text, times),) = Counter(value_text(change.value) for change in axis).most_common(1)
        if times > 1:
            raise InputError(f"--vary {key}: {shown(text)} is given twice. Keep one.")
        axes[key] = axis
    return list(itertools.product(*axes.values()))


def _values(key: str, given: object) -> list[object]:
    """A key's values, not yet validated. An endless iterable is read only beyond the limit."""
    listed = _with_ranges(key, _split(given)) if isinstance(given, str) else given
    listed = listed if isinstance(listed, Iterable) else [listed]
    values = list(itertools.islice(listed, MAX_POINTS + 1))
    if not key.strip() or not values:
        raise InputError(f"--vary {shown(key)}: write section.key=A,B,…, like scheme.users=3,4,6.")
    return values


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
