"""What follows from a bench: its curves, its waveform, its nodes and their passes."""

import dataclasses
import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self, cast

import cloudpickle
import msgspec
import numpy as np
from msgspec.structs import replace

from antenna_ctrl.protocol import MAX_DELAY_S, MAX_SLOTS, MIN_SLOT_S
from radio.arrays import Real
from radio.device import RadioSettings
from radio.families import Family
from radio.frame.layout import Layout, baseline_header_symbols, can_train_short
from radio.frame.ofdm import DATA
from radio.frame.waveform import MAX_COMBS, Waveform
from radio.receive.own_equaliser import OwnEqualiser
from scheme import EqualiserKind, Scheme, SchemeError, paired
from scheme.baselines import applicable
from scheme.equalisers import EQUALISERS
from testbed.config.curves import LIMIT, Curve, Role, compared_curve
from testbed.config.schema import ExperimentSection, ReceiverEntry, Setup, TransmitterEntry
from testbed.config.scheme_file import scheme_json
from testbed.errors import InputError

AIR = "the air"
"""The name of the process that stands in for hardware."""


@dataclass(frozen=True, eq=False)
class Plan:
    """What nodes and coordinator know of a run. Everything counts from 0 here.

    `tested` has the curves under test: that of the bench's `[scheme]`, and then its `[[curves]]`.
    """

    bench: Setup
    tested: tuple[Curve, ...]
    receiver_names: tuple[str, ...] = field(default=(), kw_only=True)

    def with_experiment(self, **keys: Any) -> Self:
        """The plan with other values for these keys of `[experiment]`, except the equaliser."""
        experiment = replace(self.bench.experiment, **keys)
        return dataclasses.replace(self, bench=replace(self.bench, experiment=experiment))

    def with_equalisers(self, functions: Mapping[str, OwnEqualiser]) -> Self:
        """The plan with its custom equalisers, which are given by curve name."""
        tested = (dataclasses.replace(c, own_equaliser=functions.get(c.name)) for c in self.tested)
        return dataclasses.replace(self, tested=tuple(tested))

    def check_picklable(self) -> None:
        """Refuse a custom equaliser that cannot reach another process."""
        try:
            cloudpickle.dumps([curve.own_equaliser for curve in self.tested])
        except Exception as error:
            raise InputError(
                f"your equaliser cannot be sent to another process ({error}). Put it in a module, "
                "or use no open file, lock or socket in it."
            ) from error

    def check_hardware(self) -> None:
        """Refuse frames that the waveform or the antenna controller cannot hold."""
        layout, frames = self.layout, len(self.curves)
        slot_s = layout.symbol_s * layout.symbols_per_slot
        if slot_s < MIN_SLOT_S * (1 - 1e-9):
            raise InputError(
                f"{self.bench.name}: a slot of {slot_s * 1e6:.0f} µs is shorter than the antenna "
                f"controller's {MIN_SLOT_S * 1e6:.0f} µs. Raise frame.symbols_per_slot."
            )
        if layout.slots * frames > MAX_SLOTS or layout.frame_s * frames > 1.9 * MAX_DELAY_S:
            raise InputError(
                f"{self.bench.name}: {frames} curves of {layout.slots} slots "
                f"({layout.frame_s * 1e3:.0f} ms) each exceed the antenna controller's {MAX_SLOTS} "
                f"slots or {1.9 * MAX_DELAY_S:.2f} s. Use fewer curves or experiment.baselines, "
                "or a shorter scheme or frame."
            )
        for n, curve in enumerate(self.curves):
            if curve.scheme.comb_count > MAX_COMBS or not self.waveform.blocks(n):
                raise InputError(
                    f"{self.bench.name}: the curve {curve.name} has {curve.scheme.comb_count} "
                    f"combs and {curve.scheme.slots} slots, and a frame holds {MAX_COMBS} and "
                    f"{layout.payload_slots}. Use a smaller scheme, or raise frame.duration_ms."
                )

    @property
    def users(self) -> int:
        """The number of messages. A bench with fewer `receivers` measures them in `passes`."""
        return self.scheme.users

    @property
    def transmit_antennas(self) -> int:
        return self.scheme.transmit_antennas

    @property
    def main(self) -> Curve:
        """The curve of the bench's `[scheme]`."""
        return self.tested[0]

    @property
    def scheme(self) -> Scheme:
        """The main curve's scheme, whose network all curves share."""
        return self.main.scheme

    @cached_property
    def curves(self) -> tuple[Curve, ...]:
        """In the order in which frames carry them, which arrays of results follow too."""
        try:
            others = [compared_curve(name, self.main) for name in self.bench.experiment.baselines]
        except SchemeError as error:
            raise InputError(f"{self.bench.name}: experiment.baselines: {error}.") from None
        return (*self.tested, *others)

    @cached_property
    def omitted(self) -> tuple[Curve, ...]:
        """The baselines that apply but that no frame carries. They are calculated."""
        names = list(applicable(self.scheme.links))
        if self.scheme.wanted.sum(axis=1).max() > 2:
            names.append(LIMIT)
        listed = self.bench.experiment.baselines
        return tuple(compared_curve(name, self.main) for name in names if name not in listed)

    @property
    def all_curves(self) -> tuple[Curve, ...]:
        """The curves of the results: those that are sent, and then the omitted baselines."""
        return (*self.curves, *self.omitted)

    @property
    def baselines(self) -> tuple[Curve, ...]:
        """Every baseline that applies, whether it is sent or calculated. The control is none."""
        return tuple(curve for curve in self.all_curves if curve.role is Role.BASELINE)

    def curve_in(self, frame_number: int) -> Curve:
        return self.curves[frame_number % len(self.curves)]

    def curve_index(self, name: str) -> int:
        """The place in `curves` of the curve that has this stored name."""
        return [curve.name for curve in self.curves].index(name)

    @cached_property
    def layout(self) -> Layout:
        """The frame that all curves share."""
        most_slots = MAX_SLOTS // (len(self.tested) + len(self.bench.experiment.baselines))
        return self._layout(tuple(curve.scheme for curve in self.tested), most_slots)

    def net_share(self, curve: Curve, tested: Curve) -> float:
        """The factor from bit per slot and subcarrier to bit/s/Hz, in the frame of `tested` alone.

        A baseline pays only for the header that it would need by itself, in a frame as long.
        """
        layout, scheme = self._layout((tested.scheme,)), curve.scheme
        if scheme in applicable(self.scheme.links).values():
            space_time_code = bool(scheme.conjugated.size) or curve.name == LIMIT
            symbols = layout.symbols - baseline_header_symbols(space_time_code)
        elif scheme.mode_count == 1:
            symbols = layout.still_payload_symbols
        else:
            symbols = layout.payload_at(scheme, under_test=True).size
        return symbols * DATA.size / layout.samples

    def _layout(self, schemes: tuple[Scheme, ...], most_slots: int | None = None) -> Layout:
        frame, all_schemes = self.bench.frame, [curve.scheme for curve in self.tested]
        combs = frame.training_combs if any(map(can_train_short, schemes)) else 1
        return Layout(
            transmit_antennas=self.transmit_antennas,
            modes=self.bench.antenna.modes or max(2, *(each.mode_count for each in all_schemes)),
            block_slots=schemes[0].slots,
            sample_rate_hz=self.bench.radio.sample_rate_hz,
            prefix_samples=frame.prefix_samples,
            symbols_per_slot=frame.symbols_per_slot,
            duration_ms=frame.duration_ms,
            links=len(self.scheme.links),
            training_combs=min(combs, self.transmit_antennas),
            further_block_slots=tuple(scheme.slots for scheme in schemes[1:]),
            most_slots=most_slots,
        )

    @cached_property
    def waveform(self) -> Waveform:
        experiment, cycle = self.bench.experiment, tuple(curve.scheme for curve in self.curves)
        radios = tuple(self.transmitters.values())
        return Waveform(self.layout, cycle, experiment.power_db, experiment.modulation, radios)

    @cached_property
    def transmitters(self) -> dict[str, tuple[int, ...]]:
        """Each transmitting radio's name and transmit antennas, in the bench's order."""
        return {
            "transmitter " + "+".join(map(str, antennas)): tuple(n - 1 for n in antennas)
            for antennas in (entry.antennas for entry in self.bench.transmitters)
        }

    def users_served(self, transmitter: str) -> tuple[int, ...]:
        """The users to whom the radio of this name sends, in the order of its antennas."""
        antennas, links = self.transmitters[transmitter], self.scheme.links
        return tuple(dict.fromkeys(k for antenna in antennas for i, k in links if i == antenna))

    @cached_property
    def receivers(self) -> tuple[str, ...]:
        """Their names. A plan for only some of a bench's receivers gives `receiver_names`."""
        numbered = tuple(f"receiver {n + 1}" for n in range(len(self.bench.receivers)))
        return self.receiver_names or numbered

    @property
    def nodes(self) -> tuple[str, ...]:
        """Every radio's name, transmitters first."""
        return (*self.transmitters, *self.receivers)

    @cached_property
    def passes(self) -> tuple[tuple[int, ...], ...]:
        """The users measured in each pass. There are several if receivers are fewer than users."""
        count = len(self.receivers)
        return tuple(tuple(range(self.users)[n : n + count]) for n in range(0, self.users, count))

    @property
    def carrier_hz(self) -> int:
        """The carrier that the bench starts on."""
        if self.bench.radio.carrier_hz is None:
            raise InputError(f"{self.bench.name}: radio.carrier_hz is not stated.")
        return self.bench.radio.carrier_hz

    @property
    def reference_gain_db(self) -> float:
        """The transmit gain, from full output, at which a simulated link has its stated SNR.

        It is `radio.tx_gain_db`, on the scale of the first radio that uses it.
        """
        stated_db, entries = self.bench.radio.tx_gain_db, self.bench.transmitters
        first = next((entry for entry in entries if stated_db in entry.gain_db), entries[0])
        stated_db = first.gain_db[0] if stated_db is None else stated_db
        return stated_db - self.bench.family(first).full_output_db

    @property
    def gain_offsets_db(self) -> Real:
        """Each transmit antenna's gain above `reference_gain_db`."""
        gains_db = np.empty(self.transmit_antennas)
        for entry, antennas in zip(
            self.bench.transmitters, self.transmitters.values(), strict=True
        ):
            full_db = self.bench.family(entry).full_output_db
            gains_db[list(antennas)] = np.array(entry.gain_db) - full_db
        return gains_db - self.reference_gain_db

    @property
    def buffer_s(self) -> float:
        return self.bench.radio.buffer_samples / self.bench.radio.sample_rate_hz

    @property
    def loop_s(self) -> float:
        """About how long an order to the transmitters takes to show in the reports."""
        return (self.bench.radio.queued_buffers + 4) * self.buffer_s + 2 * self.layout.frame_s

    def choice_power(self, snr: Real) -> Real:
        """The power, as a ratio, for which a receiver with this mean SNR chooses its modes.

        It gives the top of the window, or is the bench's highest if that stays below it.
        """
        experiment = self.bench.experiment
        to_window = 10 ** (experiment.window_db[1] / 10) / (snr + 1e-30)
        return np.minimum(10 ** (max(experiment.power_db) / 10), to_window)

    @property
    def pin_levels(self) -> tuple[int, ...]:
        """Pins A (bit 0) and B (bit 1) in each mode that the frame trains."""
        levels = self.bench.antenna.pin_levels[: self.layout.modes]
        return tuple(int(level[::-1], 2) for level in levels)

    def entry(self, node: str) -> TransmitterEntry | ReceiverEntry:
        """The bench's entry for the radio of this name."""
        entries: list[TransmitterEntry | ReceiverEntry]
        entries = [*self.bench.transmitters, *self.bench.receivers]
        return entries[self.nodes.index(node)]

    def uri(self, node: str) -> str:
        """A radio's address; empty, which the driver refuses, if the bench has none."""
        return self.entry(node).uri or ""

    def family(self, node: str) -> Family:
        """What the radio of this name can do."""
        return self.bench.family(self.entry(node))

    def radio_settings(self, node: str) -> RadioSettings:
        """What the radio of this name is opened with."""
        radio, index = self.bench.radio, self.nodes.index(node)
        transmits = node in self.transmitters
        gain_db = self.bench.transmitters[index].gain_db if transmits else (radio.rx_gain_db,)
        return RadioSettings(
            self.carrier_hz,
            radio.sample_rate_hz,
            gain_db,
            radio.buffer_samples,
            radio.queued_buffers,
        )

    def digests(self) -> dict[str, str]:
        """A hash of each part of the bench on which all hosts must agree."""
        bench, experiment = self.bench, self.bench.experiment
        further = [(scheme_json(c.scheme), c.own_name or c.equaliser) for c in self.tested[1:]]
        parts = {
            "scheme": (scheme_json(self.scheme), further) if further else scheme_json(self.scheme),
            "experiment": (
                experiment.power_db,
                experiment.baselines,
                experiment.modulation,
                experiment.equaliser,
                experiment.choose_modes and experiment.window_db,
            ),
            "frame": bench.frame,
            "radio": bench.radio,
            "antenna": (bench.antenna.pin_levels, self.layout.modes),
            "transmitters": [(each.antennas, each.gain_db) for each in bench.transmitters],
            "receivers": len(bench.receivers),
        }
        encode = msgspec.json.encode
        return {name: hashlib.sha256(encode(part)).hexdigest()[:16] for name, part in parts.items()}


def tested_curves(bench: Setup, schemes: Sequence[Scheme]) -> tuple[Curve, ...]:
    """The curves under test, with these schemes. Beside a custom equaliser, ZF is built in."""
    curves, equalisers = [], bench.equalisers.items()
    for (name, (_, equaliser)), label, scheme in zip(
        equalisers, bench.labels, schemes, strict=True
    ):
        custom = "" if equaliser in EQUALISERS else equaliser
        kind = cast(EqualiserKind, "zf" if custom else equaliser)
        curves.append(Curve(name, label, scheme, kind, Role.UNDER_TEST, custom))
    return tuple(curves)


def smallest_plan() -> Plan:
    """Two users at one power, which is enough to compile the receiver's loops."""
    experiment = ExperimentSection(power_db=(0.0,), baselines=(), window_db=(0.0, 1.0))
    bench = Setup(experiment=experiment)
    return Plan(bench, tested_curves(bench, [paired(2)]))
