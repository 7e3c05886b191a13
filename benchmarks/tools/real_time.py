"""The real drivers against emulated devices that never wait."""

import contextlib
import multiprocessing
import signal
import subprocess
import time
import tomllib

import numpy as np
from msgspec.structs import replace

from benchmarks.tools import commands, nodes
from radio.pluto import PlutoReceiver
from simulator.air.device import Device
from simulator.pluto import VirtualPluto
from testbed.backends import simulated
from testbed.nodes.receiver import Receiver
from testbed.protocol.messages import FrameReport
from tests.benches import BIA

SECONDS = 60
FAST = {
    "radio.sample_rate_hz": 4_000_000,
    "radio.buffer_samples": 65_536,
    "frame.symbols_per_slot": 2,
    "frame.prefix_samples": 32,
    "experiment.frames_per_point": 160,
}


def _play(buffers, rate_hz, pipe):
    """Serve a Pluto that receives `buffers` in a loop, on the wall clock."""
    device = Device("playback", rate_hz, 10**9, 10**9, [-10.0], 30.0)
    pipe.send(VirtualPluto(device).uri)
    with device.changed:
        device.changed.wait_for(lambda: device.rx)
    started = time.monotonic()
    for n in range(10**9):
        samples = np.frombuffer(buffers[n % len(buffers)], np.complex64)
        time.sleep(max(0, started + (n + 1) * samples.size / rate_hz - time.monotonic()))
        with device.changed:
            if device.rx and len(device.rx.buffers) < device.rx.depth:
                device.rx.buffers.append(samples)
            else:
                device.overflow = True
            device.changed.notify_all()


def playback(seed):
    """Overflows, frames decoded and the share of a core, in a minute at 4 MS/s.

    The recording is what one receiver of a `sim-pluto` run received, from its cold start on.
    On each repeat, a fresh receiver gets the samples from the driver, and the orders and serial
    replies that went with them.
    """
    name = "receiver 2"
    trial, captured = nodes.capture([name], FAST | {"seed": seed})
    plan, rounds = trial.plan, captured[name]
    buffers = [buffer for delivery, _ in rounds for buffer in delivery.buffers]
    ours, theirs = multiprocessing.Pipe()
    player = multiprocessing.get_context("fork").Process(
        target=_play, args=(buffers, plan.layout.sample_rate_hz, theirs), daemon=True
    )
    player.start()
    overflows = decoded = 0
    with contextlib.closing(PlutoReceiver(ours.recv(), name, plan.radio_settings(name))) as pluto:

        def read():
            nonlocal overflows
            while (block := pluto.read()) is None:
                pluto.wait(1)
            overflows += block.overflow
            return block.samples.tobytes()

        started, started_cpu = time.monotonic(), time.process_time()
        while time.monotonic() - started < SECONDS:
            radio = simulated.sim_radio(plan, name)
            receiver = Receiver(plan, name, radio, radio.port)
            for delivery, orders in rounds:
                radio.accept(replace(delivery, buffers=[read() for _ in delivery.buffers]))
                reports = receiver.step(orders)
                decoded += sum(isinstance(r, FrameReport) and bool(r.decoding) for r in reports)
                radio.request()
        wall_s, cpu_s = time.monotonic() - started, time.process_time() - started_cpu
    player.kill()
    return wall_s, overflows, decoded, cpu_s / wall_s


@contextlib.contextmanager
def lab(seed, frames_per_point):
    """An emulator's process, and the keys that make `emulated` a lab bench on its devices."""
    layout = {"receivers": "[{}]", "seed": seed}
    command = [*BIA, "emulate", "emulated", "--real-time", *commands.settings(layout)]
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, text=True, **streams) as emulator:
        try:
            devices = tomllib.loads("".join(iter(emulator.stdout.readline, "# Ready.\n")))
            keys = {
                kind: "[" + ", ".join(map(_inline, entries)) + "]"
                for kind, entries in devices.items()
            }
            keys |= {"experiment.placements": 1, "experiment.frames_per_point": frames_per_point}
            keys |= {"backend": "lab", "radio.carrier_hz": 915e6, "radio.tx_gain_db": -30}
            yield emulator, keys
        finally:
            emulator.send_signal(signal.SIGINT)


def whole_bench(seed):
    """A `lab` run of four transmitters and one receiver: its summary, and the emulator's pace."""
    with lab(seed, 104) as (emulator, keys):
        _, summary = commands.run("emulated", keys)
        emulator.send_signal(signal.SIGINT)
        return summary, emulator.stdout.read().strip("#. \n")


def _inline(entry):
    return "{" + ", ".join(f"{key} = {value!r}" for key, value in entry.items()) + "}"
