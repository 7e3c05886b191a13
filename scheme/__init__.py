"""Schemes as mathematics: constructions, certificates, equalisers and ideal rates."""

from scheme.certificate import Certificate, bound, certify
from scheme.constructions import (
    CONSTRUCTIONS,
    broadcast,
    construct,
    from_pattern,
    grouped,
    hadamard,
    paired,
    published,
    spread,
    tdma,
)
from scheme.equalisers import EqualiserKind, equaliser
from scheme.rates import ideal_sum_rate
from scheme.tables import Scheme, SchemeError

__all__ = [
    "CONSTRUCTIONS",
    "Certificate",
    "EqualiserKind",
    "Scheme",
    "SchemeError",
    "bound",
    "broadcast",
    "certify",
    "construct",
    "equaliser",
    "from_pattern",
    "grouped",
    "hadamard",
    "ideal_sum_rate",
    "paired",
    "published",
    "spread",
    "tdma",
]
