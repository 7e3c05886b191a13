"""Turns a lab bench into one that needs no hardware."""

from typing import TypeVar

from msgspec.structs import replace

from radio.families import PLUTO
from testbed.config.bench import Bench
from testbed.config.load import load_bench
from testbed.config.schema import NetworkSection, ReceiverEntry, TransmitterEntry

Entry = TypeVar("Entry", TransmitterEntry, ReceiverEntry)


def dry_run_of(bench: Bench) -> Bench:
    """A lab bench on emulated devices, which are `sim-pluto`'s unless it has a `[simulator]`."""
    if bench.backend != "lab":
        return bench
    model = bench.simulator
    if model == Bench().simulator:
        families = [*map(bench.family, bench.transmitters), *map(bench.family, bench.receivers)]
        ppm = min((family.crystal_ppm for family in families), default=PLUTO.crystal_ppm)
        model = replace(load_bench("sim-pluto").simulator, crystal_ppm=ppm)

    def local(entry: Entry) -> Entry:
        """Drop the entry's address, unless it selects a family, a maker or a USB radio."""
        bare = replace(entry, uri=None, remote=False)
        selects_traits = (entry.uri or "").startswith(("usb:", "soapy:"))
        needed = selects_traits or bench.family(entry) != bench.family(bare)
        return replace(bare, uri=entry.uri) if needed else bare

    return replace(
        bench,
        backend="emulated",
        network=NetworkSection(),
        simulator=model,
        transmitters=tuple(map(local, bench.transmitters)),
        receivers=tuple(replace(local(r), port=None) for r in bench.receivers),
    )
