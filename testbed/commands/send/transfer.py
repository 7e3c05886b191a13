"""The result of a transfer."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from radio.frame.ladder import LADDER
from testbed.commands.send.link import CurveProgress
from testbed.config.curves import MAIN


@dataclass(frozen=True)
class Delivery:
    """How one curve carried the files. Times count only its own frames.

    Goodputs are measured over `busy_s`, the time in which all users had data. `air_s` is the time
    to the last delivery, or None if the curve did not finish. `rates` names the MCS that carried
    most of each file, and `top_share` is the share of all bytes that the highest MCS carried.
    `net_goodput_bit_per_s` is the total if the curve pays only for the header that it needs.
    """

    user_goodput_bit_per_s: tuple[float, ...]
    busy_s: float
    air_s: float | None
    rates: tuple[str, ...]
    top_share: float
    net_goodput_bit_per_s: float = 0.0

    @classmethod
    def of(
        cls, passes: Sequence[CurveProgress], frame_s: float, net_share: float = 1
    ) -> "Delivery":
        """Passes add their air times. All transmitters are on in each, so goodputs add too."""
        goodputs = tuple(
            8 * size / (max(each.busy_frames, 1) * frame_s)
            for each in passes
            for size in each.busy_bytes.values()
        )
        by_rung = [+link.bytes_by_rung for each in passes for link in each.links.values()]
        total = sum(by_rung, Counter())
        finished = not any(each.unfinished for each in passes)
        return cls(
            user_goodput_bit_per_s=goodputs,
            busy_s=min(each.busy_frames for each in passes) * frame_s,
            air_s=sum(each.frames for each in passes) * frame_s if finished else None,
            rates=tuple(str(LADDER[n.most_common()[0][0]]) if n else "none" for n in by_rung),
            top_share=total[len(LADDER) - 1] / max(total.total(), 1),
            net_goodput_bit_per_s=sum(goodputs) * net_share,
        )

    @property
    def goodput_bit_per_s(self) -> float:
        """The goodput of all users together, while all had data."""
        return sum(self.user_goodput_bit_per_s)


@dataclass(frozen=True)
class Transfer:
    """Files that have arrived, in the users' order, and how each of the `curves` carried them.

    `air_s` is the scheme's time to its last delivery, and `modulation` the one that carried most
    of its bytes. `evidence` says whether the transfer was simulated, emulated or measured.
    """

    files: tuple[Path, ...]
    sizes_bytes: tuple[int, ...]
    evidence: str
    modulation: str
    air_s: float
    notes: tuple[str, ...] = ()
    curves: Mapping[str, Delivery] = field(default_factory=dict, hash=False)

    @property
    def rival(self) -> str | None:
        """The baseline with the most goodput while all users had data, if any had some."""
        baselines = {n: curve.goodput_bit_per_s for n, curve in self.curves.items() if n != MAIN}
        return max(baselines, key=lambda name: baselines[name]) if any(baselines.values()) else None

    @property
    def gain_over_rival(self) -> float | None:
        """The scheme's goodput over that of `rival`, while all users had data."""
        if self.rival is None:
            return None
        return self.curves[MAIN].goodput_bit_per_s / self.curves[self.rival].goodput_bit_per_s

    @property
    def net_gain(self) -> float | None:
        """The scheme's net goodput over the best baseline's, if any baseline had some."""
        nets = {name: curve.net_goodput_bit_per_s for name, curve in self.curves.items()}
        own, best = nets.pop(MAIN, 0), max(nets.values(), default=0)
        return own / best if best else None

    @property
    def goodput_bit_per_s(self) -> float:
        """The bits of all the files over the scheme's time to the last delivery."""
        return 8 * sum(self.sizes_bytes) / self.air_s

    def describe(self) -> str:
        """What `bia send` prints."""
        lines = [
            f"user {user}: {path}, {size:,} byte(s), SHA-256 checked"
            for user, (path, size) in enumerate(zip(self.files, self.sizes_bytes, strict=True), 1)
        ]
        if MAIN in self.curves:
            lines.append(f"The scheme's main rate for each: {', '.join(self.curves[MAIN].rates)}.")
        lines += [
            f"Goodput in kbit/s while all users had data ({self.evidence}):",
            f"{'curve':9}{'in all':>6}{'last delivery':>16}   each user",
            *(_row(name, curve) for name, curve in self.curves.items()),
            *self._verdict(),
            "Air time counts each curve's own frames, with headers and retransmissions. No curve "
            "gives an idle user's share to the others.",
        ]
        return "\n".join([*lines, *self.notes])

    def _verdict(self) -> list[str]:
        lines = []
        gain, net = self.gain_over_rival, self.net_gain
        if self.rival and gain is not None:
            rival = self.rival.upper()
            line = f"The scheme's goodput is {gain:.2f} × {rival}'s, the best baseline's"
            if net:
                line += f", and {net:.2f} × net, where each pays for its own header"
            lines.append(
                f"{line}: alignment loses here." if min(gain, net or gain) < 1 else f"{line}."
            )
        ended = {n: curve.air_s for n, curve in self.curves.items() if curve.air_s and n != MAIN}
        if ended:
            first = min(ended, key=lambda name: ended[name])
            lines.append(
                f"Its last delivery took {self.air_s / ended[first]:.2f} × as long as "
                f"{first.upper()}'s, the earliest baseline's."
            )
        return lines


def _row(name: str, curve: Delivery) -> str:
    last = "unfinished" if curve.air_s is None else f"{curve.air_s:.2f} s"
    users = "".join(f"{goodput / 1e3:7.0f}" for goodput in curve.user_goodput_bit_per_s)
    return f"{name:9}{curve.goodput_bit_per_s / 1e3:6.0f}{last:>16}{users}"
