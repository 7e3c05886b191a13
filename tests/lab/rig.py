"""A lab made of emulated devices on loopback, and the commands that a user would run in it."""

import contextlib
import functools
import json
import subprocess

import numpy as np
import tomli_w

from scheme import ideal_sum_rate, tdma
from simulator.pluto import VirtualPluto
from testbed.commands.devices import emulate
from testbed.config.run_plan import load_plan
from testbed.report.run import load_run
from tests.benches import BIA, BIA_WITHOUT_REPORT
from tests.simulator import pluto_rig

PATIENCE_S = 240
"""Limits only keep a failure from hanging."""

CARRIER_HZ = 915_000_000
GAIN_DB = -30
UNO_BOOT_S = 1.4
SILENT_DB = -89.75
SOAPY = {"tx_family": "soapy", "rx_family": "soapy", "tx_gain_db": 60}
ENDLESS = {"placements": 1, "power_db": [-10], "baselines": [], "frames_per_point": 100_000}
BRIEF = {"placements": 1, "power_db": [-30, -10], "baselines": ["tdma"]}

eventually = functools.partial(pluto_rig.eventually, patience_s=PATIENCE_S, pause_s=0.02)


def lab_tables(transmitters=([1], [2]), receivers=1, **sections):
    """A lab bench without its addresses. The default is the smallest with two transmitters."""
    tables = {
        "backend": "lab",
        "scheme": {"users": sum(map(len, transmitters))},
        "experiment": {"power_db": [-40, -30, -20, -10, 0], "window_db": [10, 30]},
        "radio": {"carrier_hz": CARRIER_HZ, "tx_gain_db": GAIN_DB},
        "network": {"deadline_s": 60, "join_timeout_s": PATIENCE_S},
        "transmitters": [{"antennas": users} for users in transmitters],
        "receivers": [{"identity": f"rx{n + 1}"} for n in range(receivers)],
    }
    return tables | {name: tables.get(name, {}) | keys for name, keys in sections.items()}


class Command:
    """`bia` in the background, with what it prints in files."""

    def __init__(self, folder, *arguments, **options):
        number = len(list(folder.glob("*.stderr")))
        self._paths = [folder / f"{number}.{stream}" for stream in ("stdout", "stderr")]
        options.setdefault("stdin", subprocess.DEVNULL)
        with self._paths[0].open("w") as out, self._paths[1].open("w") as err:
            command = [*options.pop("program", BIA), *map(str, arguments)]
            self.process = subprocess.Popen(command, stdout=out, stderr=err, cwd=folder, **options)

    @property
    def stdout(self):
        return self._paths[0].read_text()

    @property
    def stderr(self):
        return self._paths[1].read_text()

    def until(self, condition):
        """Wait for something that must happen while the command runs."""
        eventually(lambda: condition() or self.process.poll() is not None)
        assert condition(), self.stderr

    def ends(self, status):
        """Wait for it to end with this status and no traceback, and return its last complaint."""
        assert self.process.wait(PATIENCE_S) == status, self.stdout + self.stderr
        assert "Traceback" not in self.stderr, self.stderr
        return self.stderr.rpartition("bia: ")[2]

    def close(self):
        self.process.kill()
        self.process.wait()
        if self.process.stdin:
            self.process.stdin.close()


class Lab(contextlib.ExitStack):
    """The devices of `tables`, served from this process so that a test can see their truth.

    Its boards start at once, unless a test is about their restart and gives them a `boot_s`.
    """

    def __init__(self, folder, tables, boot_s=0):
        super().__init__()
        overrides = {"simulator.controller_boot_s": boot_s}
        self.folder, self.tables = folder, tables
        self.out, self._records = folder / "run", []
        self.served = self.enter_context(
            emulate(self.bench(), overrides=overrides, patience_s=PATIENCE_S)
        )
        emulator = self.served.emulator
        self.air = emulator.air
        self.radios = dict(zip(self.served.uris, emulator.radios, strict=True))
        self.plutos = {n: r for n, r in self.radios.items() if isinstance(r, VirtualPluto)}
        self.devices = dict(zip(self.served.uris, self.air.devices, strict=True))
        self.entries = dict(
            zip(self.served.uris, tables["transmitters"] + tables["receivers"], strict=True)
        )
        for name, entry in self.entries.items():
            entry["uri"] = self.served.uris[name]
        for name, port in self.served.ports.items():
            self.entries[name]["port"] = port
        self._factory_hz = {name: d.xo_correction_hz for name, d in self.devices.items()}

    def bench(self):
        """Write `tables` as they now stand, and return the file."""
        path = self.folder / f"lab-{len(list(self.folder.glob('*.toml')))}.toml"
        path.write_text(tomli_w.dumps(self.tables))
        return path

    def plug_in_again(self, name):
        """Serve a radio on the loopback of the calling thread's network namespace instead."""
        self.plutos[name].close()
        self.radios[name] = self.plutos[name] = pluto = VirtualPluto(self.devices[name])
        self.callback(pluto.close)
        self.entries[name]["uri"] = pluto.uri

    def start(self, *arguments, **options):
        command = Command(self.folder, *arguments, **options)
        self.callback(command.close)
        return command

    def run(self, *arguments, report=False, **options):
        options["program"] = BIA if report else BIA_WITHOUT_REPORT
        return self.start("run", self.bench(), "--out", self.out, *arguments, **options)

    def records(self, kind):
        """The whole lines of this kind that the run has written so far."""
        path = self.out / "results.jsonl"
        lines = path.read_text().split("\n")[:-1] if path.exists() else []
        self._records += map(json.loads, lines[len(self._records) :])
        return [record for record in self._records if record["record"] == kind]

    def measuring(self, run):
        """Wait until a run is locked and sending data, with every transmitter keyed."""
        run.until(lambda: self.records("FrameResult"))
        transmitters = [name for name in self.devices if name.startswith("transmitter")]
        assert list(filter(self.keyed, self.devices)) == self.ever_keyed() == transmitters
        return run

    def results(self):
        return load_run(self.out)

    def keyed(self, name):
        device = self.devices[name]
        return device.tx is not None and device.tx_lo_on and min(device.tx_gain_db) > SILENT_DB

    def unsafe(self):
        """The radios that lack full attenuation, an LO that is off, or their factory crystal."""
        return [
            name
            for name, device in self.devices.items()
            if device.tx_lo_on
            or any(tone.amplitude for tone in device.tones)
            or set(device.tx_gain_db) != {SILENT_DB}
            or device.xo_correction_hz != self._factory_hz[name]
        ]

    def ever_keyed(self):
        """The radios that have transmitted."""
        return [name for name, radio in self.radios.items() if radio.emissions]

    def emitted(self):
        """Every carrier and gain at which any radio has transmitted."""
        emissions = set().union(*(radio.emissions for radio in self.radios.values()))
        return {(emission.carrier_hz, emission.gain_db) for emission in emissions}

    def channels(self, placement=0, hop_hz=0):
        """The true (subcarriers, users, transmit antennas, modes), with the receivers in passes."""
        plan, room = load_plan(self.bench()), self.air.room
        room.place(placement, hop_hz)
        band = np.exp(-2j * np.pi * np.outer(room.delays_samples, np.arange(-26, 27, 4) / 64))
        channels = np.moveaxis(room.gains(0) @ band, -1, 0)
        return channels[:, np.arange(plan.users) % len(plan.receivers)]

    def ideal_rates(self, snr_db, placement=0, hop_hz=0):
        """Ideal ZF's and TDMA's sum rates on the true channels."""
        plan, channels = load_plan(self.bench()), self.channels(placement, hop_hz)
        schemes = (plan.scheme, tdma(plan.users))
        return [float(ideal_sum_rate(scheme, channels, snr_db).mean()) for scheme in schemes]


def rate_at_30_db(run, curve):
    """(placements,): full power is 40 dB on these benches."""
    return run.rates[curve][:, run.power_db.tolist().index(-10)].sum(axis=-1)


def assert_aligned(lab, placement=0, hop_hz=0):
    """The Pluto's modelled errors leave 90% of ideal ZF's rate at 30 dB, in the mean over channels.

    Interference that was not aligned would leave under a third.
    """
    rate = rate_at_30_db(lab.results(), "bia")[placement]
    ideal, _ = lab.ideal_rates(30, 0 if hop_hz else placement, hop_hz)
    assert 0.85 * ideal < rate < 1.03 * ideal
