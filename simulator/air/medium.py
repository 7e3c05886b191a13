"""The air, which connects the radios through the channel and the antennas, tick by tick."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from msgspec.structs import replace

from radio.arrays import Complex
from radio.device import Samples
from radio.frame.ofdm import FULL_POWER_RMS
from simulator.air.antenna import ROWS_AT_ONCE, Antenna
from simulator.air.channel import Room, through_switch
from simulator.air.device import CRYSTAL_HZ, Device
from simulator.air.disturbances import Defect, Interference
from simulator.air.front_end import ReceiveChain, TransmitChain
from simulator.air.levels import amplitude, gaussian
from simulator.air.oscillators import Clock
from simulator.air.resampling import Grid
from simulator.controller.board import Board
from simulator.settings import SERIAL_PREFIX, Fault, Model

FACTORY_SPREAD_HZ = 200
"""A radio's factory `xo_correction` lies within this of nominal, so no host can assume it."""

INITIAL_RX_GAIN_DB = 30.0
"""This mid-range gain applies until the host sets one."""

SMALLEST_HOP_HZ = 1000
"""A smaller change of carrier is the synthesiser's rounding, not a hop."""

DOPPLER_STEP_RAD = 0.1
"""Time-varying gains are interpolated linearly over this phase, with an error of −58 dB."""


@dataclass(frozen=True)
class Rig:
    """The equipment on the bench. `transmitters` lists each radio's transmit antennas, from 0.

    `model.snr_db` holds at `tx_gain_db`. `pin_levels` has one entry for each antenna mode.
    """

    transmitters: tuple[tuple[int, ...], ...]
    receivers: int
    pin_levels: tuple[int, ...]
    carrier_hz: int
    sample_rate_hz: int
    tx_gain_db: float
    tick_samples: int


class Air:
    """Holds the ground truth, which no node may read. The transmitters precede the receivers.

    Every radio can stream both ways, but only transmitters are linked to receivers.
    """

    def __init__(
        self,
        model: Model,
        rig: Rig,
        seed: int,
        make_board: Callable[[int], Board],
        channels: Complex | None = None,
    ) -> None:
        self._model = model
        self._rig = rig
        self._antenna_of_row = np.concatenate(rig.transmitters)
        transmit_antennas = self._antenna_of_row.size
        shape = (rig.receivers, transmit_antennas, len(rig.pin_levels))
        self.grid = Grid(rig.sample_rate_hz, rig.tick_samples, model.band_limited)
        self.room = Room(
            model, shape, rig.carrier_hz, rig.sample_rate_hz, seed, channels, not self.grid.filtered
        )
        self.changed = threading.Condition()
        self.now_s = 0.0
        self.devices: list[Device] = []
        self.transmit_chains: list[TransmitChain] = []
        self.receive_chains: list[ReceiveChain] = []
        self._crystals: list[Clock] = []
        seeds = np.random.SeedSequence(seed)
        self._rng = np.random.Generator(np.random.SFC64(*seeds.spawn(1)))
        tx_ppm = model.tx_crystal_ppm or [None] * len(rig.transmitters)
        rx_ppm = model.rx_crystal_ppm or [None] * rig.receivers
        channel_counts = [*map(len, rig.transmitters), *[1] * rig.receivers]
        for count, ppm in zip(channel_counts, [*tx_ppm, *rx_ppm], strict=True):
            self._add_radio(count, ppm, np.random.Generator(np.random.SFC64(*seeds.spawn(1))))
        self.antennas = [
            Antenna(
                model, make_board(n), rig.pin_levels, np.random.default_rng(*seeds.spawn(1)), ppm
            )
            for n, ppm in enumerate(model.rx_controller_ppm or [None] * rig.receivers)
        ]
        for node, chain in enumerate(self.receive_chains[len(rig.transmitters) :], 1):
            chain.inverted = node in model.inverted
            chain.interference = [
                Interference(source, self._rng, rig.sample_rate_hz)
                for source in model.interferers
                if source.node in (None, node)
            ]
            chain.defects = [
                Defect(defect, self.grid, len(rig.pin_levels))
                for defect in model.rx_defects
                if defect.node in (None, node)
            ]
        self._faults = sorted(model.faults, key=lambda fault: fault.at_s)
        self._bursts: list[Fault] = []
        self._placement, self._centre_hz, self._placed_s = 0, rig.carrier_hz, 0.0
        self._moved_m: dict[int, tuple[float, float]] = {}
        paths = self.room.delays_samples.size
        used = transmit_antennas * paths
        rows = math.ceil(used / ROWS_AT_ONCE) * ROWS_AT_ONCE
        self._signals = np.zeros((rows, self.grid.points), np.complex64)
        self._radiated = self._signals[:used].reshape(transmit_antennas, paths, -1)
        self._gains = self._feed_gains()

    def move(self, placement: int) -> None:
        """Move the antennas to another placement."""
        with self.changed:
            self._placement, self._placed_s, self._moved_m = placement, self.now_s, {}
            self._place()

    def move_receiver(self, receiver: int, x_m: float, y_m: float) -> None:
        """Put a receiver's first antenna here in the room, until the next placement."""
        with self.changed:
            self._moved_m[receiver] = x_m, y_m
            self._place()

    def inject(self, fault: Fault) -> None:
        """Apply a fault within the next tick."""
        count = round(fault.duration_s * self._rig.sample_rate_hz)
        node = fault.node - 1
        if fault.kind == "underflow":
            radio = next(n for n, own in enumerate(self._rig.transmitters) if node in own)
            self.transmit_chains[radio].insert_zeros(count)
            self.devices[radio].underflow = True
        elif fault.kind == "overflow":
            radio = len(self._rig.transmitters) + node
            self.receive_chains[radio].drop(count)
            self.devices[radio].overflow = True
        elif fault.kind == "reboot":
            self.antennas[node].reboot()
        elif fault.kind == "stuck":
            self.antennas[node].stuck = True
        else:
            self._bursts.append(replace(fault, at_s=max(fault.at_s, self.now_s)))

    def waiting_for(self) -> list[Device]:
        """Return the radios whose streams would underflow or overflow in the next tick."""
        with self.changed:
            chains = zip(self.transmit_chains, self.receive_chains, strict=True)
            late = [tx.device for tx, rx in chains if not (tx.gather() & rx.deliver())]
            self.changed.notify_all()
            return late

    def tick(self) -> None:
        """Advance by one tick, whether or not the hosts are ready."""
        tick_s = self.grid.tick_s
        with self.changed:
            while self._faults and self._faults[0].at_s < self.now_s + tick_s:
                self.inject(self._faults.pop(0))
            self._follow_carrier()
            self._radiate()
            self.changed.notify_all()
        for antenna in self.antennas:
            antenna.advance(tick_s)
        first_receiver = len(self._rig.transmitters)
        if self._model.doppler_hz:
            self._gains = self._feed_gains()
        for n, chain in enumerate(self.receive_chains):
            if chain.device.rx is None:
                continue
            if n < first_receiver:
                signal, antenna_switch = np.zeros(self.grid.points, np.complex64), None
            else:
                signal = self._antenna_output(n - first_receiver)
                antenna_switch = self.antennas[n - first_receiver]
            with self.changed:
                chain.receive(self._centre_hz, self.now_s, signal, antenna_switch)
                self.changed.notify_all()
        self.now_s += tick_s
        self._bursts = [b for b in self._bursts if b.at_s + b.duration_s > self.now_s]
        with self.changed:
            for crystal in self._crystals:
                crystal.advance(tick_s)

    def close(self) -> None:
        for antenna in self.antennas:
            antenna.board.close()

    def _add_radio(self, channels: int, fixed_ppm: float | None, rng: np.random.Generator) -> None:
        model, rig = self._model, self._rig
        if not (model.shared_clock and self._crystals):
            drawn, ramp = rng.uniform(-1, 1, 2) * (model.crystal_ppm, model.crystal_ramp_ppm_per_s)
            ppm = drawn if fixed_ppm is None else fixed_ppm
            self._crystals.append(Clock(rng, ppm, ramp, model.crystal_walk_ppm))
        factory_hz = int(rng.integers(-FACTORY_SPREAD_HZ, FACTORY_SPREAD_HZ))
        device = Device(
            serial=f"{SERIAL_PREFIX}{len(self.devices) + 1:02}-{rng.bytes(4).hex()}",
            sample_rate_hz=rig.sample_rate_hz,
            tx_lo_hz=rig.carrier_hz,
            rx_lo_hz=rig.carrier_hz,
            tx_gain_db=[rig.tx_gain_db] * channels,
            rx_gain_db=INITIAL_RX_GAIN_DB,
            xo_correction_hz=CRYSTAL_HZ + (0 if model.shared_clock else factory_hz),
            changed=self.changed,
        )
        self.devices.append(device)
        parts = (model, self.grid, device, self._crystals[-1], rng)
        self.transmit_chains.append(TransmitChain(*parts, self.room.delays_samples))
        self.receive_chains.append(ReceiveChain(*parts))

    def _follow_carrier(self) -> None:
        """Centre the air's one band on the carrier of the first receiver that is streaming."""
        receivers = self.devices[len(self._rig.transmitters) :]
        lo_hz = next((d.rx_lo_hz for d in receivers if d.rx is not None), self._centre_hz)
        if abs(lo_hz - self._centre_hz) > SMALLEST_HOP_HZ:
            self._centre_hz = lo_hz
            self._place()

    def _place(self) -> None:
        self.room.place(self._placement, self._centre_hz - self._rig.carrier_hz, self._moved_m)
        self._gains = self._feed_gains()

    def _radiate(self) -> None:
        row = 0
        for n, chain in enumerate(self.transmit_chains):
            if n < len(self._rig.transmitters):
                out = self._radiated[row : row + len(self._rig.transmitters[n])]
                chain.radiate(self._centre_hz, out)
                row += len(out)
            elif chain.device.tx is not None:
                chain.radiate(self._centre_hz, np.empty_like(self._radiated[:1]))

    def _feed_gains(self) -> Samples:
        """Return this tick's gains for `Antenna.select`, as (knots, receivers, modes, rows)."""
        phase_rad = 2 * math.pi * self._model.doppler_hz * self.grid.tick_s
        knots = math.ceil(phase_rad / DOPPLER_STEP_RAD) + 1
        times_s = self.now_s - self._placed_s + np.linspace(0, self.grid.tick_s, knots)
        gains = np.array([self.room.gains(time_s) for time_s in times_s])
        gains = gains[:, :, self._antenna_of_row].transpose(0, 1, 3, 2, 4)
        gains = through_switch(gains, self._model, axis=2)
        gains = gains.reshape(*gains.shape[:3], -1)
        feeds = np.zeros((*gains.shape[:2], gains.shape[2] + 1, len(self._signals)), np.complex64)
        feeds[:, :, :-1, : gains.shape[3]] = gains
        return feeds

    def _antenna_output(self, receiver: int) -> Samples:
        grid = self.grid
        signal = self.antennas[receiver].select(self._signals, self._gains[:, receiver], grid)
        for burst in self._bursts:
            if burst.node == receiver + 1:
                start_s = burst.at_s - self.now_s
                ends = np.array([start_s, start_s + burst.duration_s]) * grid.rate_hz
                affected = signal[slice(*ends.clip(0, grid.points).astype(int))]
                rms = FULL_POWER_RMS * amplitude(burst.level_db) * math.sqrt(grid.density)
                affected += gaussian(self._rng, affected.size, rms)
        return signal
