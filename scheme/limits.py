"""The published limits on a network's DoF, against which a certificate is read."""

from fractions import Fraction
from typing import NamedTuple

from scheme.table_checks import SchemeError
from scheme.tables import Scheme


class Limit(NamedTuple):
    """The most DoF that a blind scheme can have, the schemes that it `covers`, and its `source`."""

    dof: Fraction
    covers: str
    source: str


def best_known_limit(scheme: Scheme) -> Limit | None:
    """The limit for the scheme's network, or None if it is neither of the two that have one."""
    users, antennas = scheme.users, scheme.transmit_antennas
    if scheme.is_interference_channel:
        modes = max(scheme.mode_count, 2)
        # l users share each mask, which takes l modes.
        dof = max(bound(users, sharing) for sharing in range(1, min(modes, users) + 1))
        covers = f"linear schemes with {modes} modes on this interference channel"
        return Limit(dof, covers, "Johnny and Aref's formula, arXiv 1602.03328, up to the modes")
    if scheme.wanted.all():
        dof = Fraction(antennas * users, antennas + users - 1)
        source = "Cadambe and Jafar, arXiv 0711.2824; reached blindly in arXiv 1002.2720"
        return Limit(dof, "this network, if its antennas share no data", source)
    return None


def bound(users: int, sharing: int = 2) -> Fraction:
    """K·l / (l² − l + K): the most DoF where l = `sharing` users share each mask.

    At l = 2 it is 2K / (K + 2), which `paired` reaches, and `grouped` reaches it for larger l. It
    corrects Alaa and Ismail's eq. 14, as docs/schemes.md explains.
    """
    if not 1 <= sharing <= users:
        raise SchemeError(f"a mask is shared by 1 to {users} users, not {sharing}")
    return Fraction(users * sharing, sharing * sharing - sharing + users)
