"""Describes a scheme as text: its size, its streams, its modes and its certificate."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from scheme import Scheme, certify
from scheme.certificate import best_known_limit, losses
from testbed.report.wording import counted, fraction

_INEXACT = ", by singular values: the weights are not known exactly"


def describe(scheme: Scheme) -> str:
    """The masks and the receivers' modes as a grid, followed by the certificate."""
    certificate = certify(scheme)
    summed = ", summed over the combs" if scheme.comb_count > 1 else ""
    lines = [
        scheme_size(scheme),
        "",
        *_grid(scheme),
        "",
        f"Clean dimensions  {', '.join(map(str, certificate.clean_dimensions))}{summed}",
        f"Certified DoF     {fraction(certificate.dof, 3)}{'' if certificate.exact else _INEXACT}",
    ]
    limit = "none is listed for this network"
    if known := best_known_limit(scheme):
        limit = f"{fraction(known.dof, 3)} for {known.covers} ({known.source})"
    lines.append(f"Best known limit  {limit}; TDMA has 1")
    lines.append(f"Decodable         {'yes' if certificate.decodable else 'no'}")
    if not certificate.decodable:
        lines += [f"ZF slope          {fraction(certificate.zf_dof, 3)}", "", *losses(scheme)]
    return "\n".join(lines)


def scheme_size(scheme: Scheme) -> str:
    """Such as "4 users, 3 slots, 1 symbol per user, 2 antenna modes"."""
    fewest, combs = scheme.streams.carried.sum(axis=2).min(), scheme.comb_count
    symbols = counted(scheme.symbols, "symbol")
    if fewest < scheme.symbols:
        symbols = f"{fewest} to {symbols}"
    parts = [f"{scheme.users} users", counted(scheme.slots, "slot")]
    if not scheme.is_interference_channel:
        parts.insert(1, counted(scheme.transmit_antennas, "transmit antenna"))
    parts.append(f"{symbols} per user" + (f" on each of {combs} combs" if combs > 1 else ""))
    return ", ".join([*parts, counted(scheme.mode_count, "antenna mode")])


def destination(scheme: Scheme, antenna: int, mask: int) -> str:
    """A stream's comb and receiver, such as "comb 1 to rx 2", unless the scheme implies them."""
    comb = f"comb {scheme.combs[antenna, mask]} " if scheme.comb_count > 1 else ""
    receiver = "" if scheme.is_interference_channel else f"to rx {scheme.to[antenna, mask]}"
    return (comb + receiver).strip()


def weight_text(weight: complex) -> str:
    """A weight to three digits, or a dot for zero."""
    real, imaginary = (x if abs(x) > 1e-9 * abs(weight) else 0 for x in (weight.real, weight.imag))
    if not imaginary:
        return f"{real:.3g}" if real else "."
    return f"{real:.3g}{imaginary:+.3g}j" if real else f"{imaginary:.3g}j"


def _grid(scheme: Scheme) -> list[str]:
    """Each symbol's weights, with a dot where it is not sent, above each receiver's modes."""
    texts = {weight: weight_text(weight) for weight in np.unique(scheme.masks).tolist()}
    width = max(len(str(max(scheme.slots, scheme.mode_count))), *map(len, texts.values()))
    streams: dict[str, Any] = {}
    for antenna, mask in np.argwhere(scheme.to):
        route = f"tx {antenna + 1} {destination(scheme, antenna, mask)}".strip()
        label = f"{route} symbol {scheme.symbol[antenna, mask]}"
        streams[label] = streams.get(label, 0) + scheme.masks[antenna, mask]
    marks = ["*" if slot + 1 in scheme.conjugated else "." for slot in range(scheme.slots)]
    margin = max(17, *map(len, streams)) + 1

    def line(label: str, cells: Iterable[object]) -> str:
        return label.ljust(margin) + " ".join(f"{cell:>{width}}" for cell in cells)

    return [
        line("slot", range(1, scheme.slots + 1)),
        "",
        *(line(label, map(texts.get, weights)) for label, weights in streams.items()),
        *([line("conjugated", marks)] if scheme.conjugated.size else []),
        "",
        *(line(f"rx {user} mode", modes) for user, modes in enumerate(scheme.modes, 1)),
    ]
