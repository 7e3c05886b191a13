"""The `bia` command. `testbed` imports each call when it is first used, so `--help` is quick."""

import gc
import logging
import os
import signal
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

import testbed
from testbed.errors import InputError, RunError

Decorator = Callable[[Any], Any]


def _together(*decorators: Decorator) -> Decorator:
    def decorate(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


_bench = click.argument("bench")
_set = click.option(
    "--set", "overrides", multiple=True, metavar="SECTION.KEY=VALUE", help="Override a bench key."
)
_seed = click.option("--seed", type=int, help="Seed of the simulated hardware.")
_out = click.option(
    "--out", type=Path, metavar="DIR", help="Folder to write. [default: under runs/]"
)
_port = click.option(
    "--port", type=click.IntRange(0, 65535), help="The live page's port. [default: 8642]"
)
_format = click.option(
    "--format", "formats", multiple=True, default=["pdf"], help="pdf (default), svg or png."
)
_stamp = click.option(
    "--stamp/--no-stamp", default=True, help='With no stamp, only the metadata says "simulated".'
)
_plain = click.option("--plain", is_flag=True, help="Leave out the window and the DoF in legends.")
_bench_options = _together(_bench, _set, _seed)
_figure_options = _together(_format, _stamp, _plain)


class _Construction(click.types.StringParamType):
    def get_metavar(self, *_: object, **__: object) -> str:
        from scheme import CONSTRUCTIONS

        return f"[{'|'.join(CONSTRUCTIONS)}]"


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except KeyboardInterrupt as error:  # click would replace its message with "Aborted!".
            raise RunError(str(error) or "interrupted.") from error


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(testbed.__version__)
def bia() -> None:
    """A testbed for blind interference alignment.

    BENCH is a bench file, or a bundled one such as sim-ideal, sim-pluto, sim-four-antennas,
    sim-room or emulated. Start with `bia run sim-ideal`.
    """


@bia.command()
@click.option("--users", type=int, help="Number of users, K. [default: 4]")
@click.option("--construction", type=_Construction(), help="[default: paired]")
@click.option("--modes", type=int, help="Antenna modes, for grouped. [default: 2]")
@click.option("--transmit-antennas", type=int, help="For a broadcast. [default: 2]")
@click.option("--file", type=Path, help="A scheme file: JSON as --json prints, CSV, .mat, .npz.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def scheme(construction: str | None, file: Path | None, as_json: bool, **size: int | None) -> None:
    """Print a scheme's masks, antenna modes and certificate, beside the best known limit."""
    from scheme import SchemeError, construct
    from testbed.config.scheme_file import read_scheme, scheme_json
    from testbed.report.scheme_view import describe

    given = {name: value for name, value in size.items() if value is not None}
    if file is not None and (given or construction is not None):
        raise InputError("give either --users K, with the options of a construction, or --file F.")
    try:
        name = (construction or "paired").lower()
        chosen = read_scheme(file) if file else construct(name, **{"users": 4} | given)
    except SchemeError as error:
        raise InputError(str(error)) from error
    click.echo((scheme_json(chosen) if as_json else describe(chosen)).rstrip())


@bia.command()
@_bench_options
@_out
@click.option("--record", is_flag=True, help="Keep each receiver's raw samples, as SigMF.")
@click.option("--resume", is_flag=True, help="Finish an interrupted run. BENCH may be its folder.")
@click.option("--one-process", is_flag=True, help="Simulate in one process, with equal results.")
@click.option("--live", is_flag=True, help="Serve the live page during the run.")
@_port
def run(one_process: bool, **options: Any) -> None:
    """Run the experiment, measure the DoF and write the run folder."""
    _show(testbed.run(processes=not one_process, progress=True, **options))


@bia.command()
@_bench_options
@_out
@click.option("--resume", is_flag=True, help="Finish or repair a folder, which BENCH may name.")
def calculate(**options: Any) -> None:
    """Calculate the bench at symbol level, on 10,000 placements, and write the run folder."""
    _show(testbed.calculate(progress=True, **options))


@bia.command()
@click.argument("folder", metavar="RUN", type=Path)
@_set
@_out
def replay(**options: Any) -> None:
    """Decode a run's recorded samples again."""
    _show(testbed.replay(**options))


def _show(done: "testbed.Run") -> None:
    click.echo(f"{done}\nReport: {done.folder / 'report.html'}")


@bia.command()
@_bench_options
@_port
def monitor(**options: Any) -> None:
    """Run the bench until Ctrl-C, and show it live at the address that is printed."""
    testbed.monitor(**options)


@bia.command()
@click.argument("name", required=False)
def init(name: str | None) -> None:
    """Write a commented bench file to start from.

    NAME is a bundled bench to copy, such as lab-two-plutos, or the name of the new file.
    """
    click.echo(f"Wrote {testbed.write_starter(name)}.")


@bia.command()
@click.argument("role", type=click.Choice(["tx", "rx"], case_sensitive=False))
@click.argument("number", metavar="USER", type=int)
@_bench
@_set
def node(**options: Any) -> None:
    """Serve one radio of a bench that is spread over hosts.

    USER is one of a transmitter's users, or a receiver's number.
    """
    testbed.serve_node(**options)


@bia.command()
@_bench
@_set
@click.option("--node", "nodes", multiple=True, help='Only this radio, such as "transmitter 2".')
def silence(**options: Any) -> None:
    """Stop every radio of a lab bench transmitting, for example after its host crashed."""
    testbed.silence(show=click.echo, **options)


@bia.command()
@click.argument("folder", type=Path, default="keys")
def keys(folder: Path) -> None:
    """Make the keys that a bench needs to reach other hosts."""
    click.echo(
        f"Wrote {testbed.make_keys(folder)}. Name it in network.keys, and copy it to each host: "
        "coordinator.key_secret need not leave this host."
    )


@bia.command()
@_bench_options
@click.option("--real-time", is_flag=True, help="Underflow as radios do if a host is too slow.")
def emulate(**options: Any) -> None:
    """Serve virtual radios and controllers until stopped, and print their addresses.

    Enter moves the antennas to the next placement.
    """
    with testbed.emulate(**options) as served:
        click.echo(served.describe())
        try:
            served.follow_input(click.echo)
            served.wait()
        except KeyboardInterrupt:
            click.echo(served.pace())


@bia.command()
@_bench_options
def doctor(**options: Any) -> None:
    """Check radios, controllers, clocks, levels and antenna modes, and say what to fix."""
    findings = testbed.doctor(show=click.echo, **options)
    if failures := sum(finding.failed for finding in findings):
        raise RunError(f"{failures} of {len(findings)} checks failed. Each has its fix above.")


@bia.command()
@click.argument("runs", metavar="RUN...", type=Path, nargs=-1, required=True)
@_out
@click.option("--label", "labels", multiple=True, help="A name for each run. [default: its folder]")
@click.option("--curve", "curves", multiple=True, help="A curve to draw. [default: all]")
@click.option(
    "--figure",
    "figures",
    multiple=True,
    help="sum-rate (default), gain, user-rates, user-rate-cdf, local-slope or bit-error-rate.",
)
@_figure_options
def compare(**options: Any) -> None:
    """Overlay runs and calculations, and pair those that share their channels."""
    done = testbed.compare(**options)
    click.echo(f"{done.describe()}\n\nPage: {done.folder / 'compare.html'}")


@bia.command()
@click.argument("folder", metavar="RUN", type=Path)
@click.option("--out", type=Path, metavar="DIR", help="Folder to write. [default: RUN/figures]")
@_figure_options
def figures(folder: Path, out: Path | None, **options: Any) -> None:
    """Draw the figures of a run, a calculation or a sweep again, for a paper."""
    from testbed.commands.sweep.folder import is_sweep, save_figures

    if is_sweep(folder):
        paths = save_figures(folder, out, options["formats"], options["stamp"])
    else:
        paths = testbed.load_run(folder).save_figures(out, **options)
    click.echo("\n".join(map(str, paths)))


@bia.command()
@_bench_options
@click.option("--vary", multiple=True, required=True, metavar="KEY=A,B,…", help="A key's values.")
@_out
@click.option("--calculate", is_flag=True, help="Calculate each point, as `bia calculate` does.")
@click.option("--workers", type=int, metavar="N", help="Local workers. [default: one per core]")
@click.option("--scheduler", metavar="ADDRESS", help="A Dask scheduler. [default: local cores]")
@click.option("--resume", is_flag=True, help="Finish an interrupted sweep in --out.")
@_format
@_stamp
def sweep(**options: Any) -> None:
    """Simulate or calculate a grid of benches, and write one table and its figures.

    A range of whole numbers is written like scheme.users=4..12.
    """
    done = testbed.sweep(**options)
    click.echo(f"{done.describe()}\nFigures: {done.folder / 'figures'}")
    if done.failed:
        raise RunError(f"{done.failed} of the sweep's points failed. The table says why.")


@bia.command()
@_bench_options
@click.argument("files", metavar="FILE...", type=Path, nargs=-1, required=True)
@click.option("--out", type=Path, required=True, metavar="DIR", help="Folder for received files.")
def send(**options: Any) -> None:
    """Send one file to each user through the scheme, all at the same time."""
    click.echo(testbed.send(**options).describe())


def _terminate(signal_number: int, frame: object) -> None:
    raise KeyboardInterrupt(f"ended by {signal.Signals(signal_number).name}.")


def main() -> None:
    """Exit with 0 when done, 2 for bad input and 1 for anything else."""
    if sys.platform == "win32" or not hasattr(signal, "SIGHUP"):
        sys.exit("bia: this needs Linux. On Windows, try WSL 2, which is untested.")
    # Small matrices gain nothing from thread pools. This must come before numpy is imported.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.set_threshold(50_000)  # At Python's 700, collection takes a third of the report's time.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    for ending in (signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(ending) is signal.SIG_DFL:
            signal.signal(ending, _terminate)
    for log in map(logging.getLogger, ("testbed", "scheme")):
        log.addHandler(logging.StreamHandler())
        log.setLevel(logging.INFO)
    try:
        bia(prog_name="bia")
    except (InputError, RunError, OSError) as error:
        click.echo(f"bia: {error}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
    finally:
        gc.freeze()  # This skips a slow garbage collection of the libraries' objects at exit.
