"""The `bia` command. Each subcommand imports what it needs, so that `--help` is quick."""

import gc
import logging
import os
import signal
import sys
from pathlib import Path
from typing import Any

import click

from testbed import __version__
from testbed.errors import InputError, RunError

_set_option = click.option(
    "--set", "overrides", multiple=True, metavar="SECTION.KEY=VALUE", help="Override a bench key."
)
_out_option = click.option(
    "--out", type=Path, metavar="DIR", help="Folder to write. [default: a new one under runs/]"
)
_seed_option = click.option("--seed", type=int, help="Seed of the simulated hardware.")
_port_option = click.option(
    "--port",
    type=click.IntRange(0, 65535),
    metavar="N",
    help="The live page's port. [default: 8642]",
)
_format_option = click.option(
    "--format", "formats", multiple=True, default=["pdf"], help="pdf (default), svg or png."
)
_plain_option = click.option(
    "--plain", is_flag=True, help="Leave out the window's shading and the DoF in legends."
)
_stamp_option = click.option(
    "--stamp/--no-stamp", default=True, help='With no stamp, only the metadata says "simulated".'
)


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
@click.version_option(__version__)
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
@click.argument("bench")
@_out_option
@_set_option
@_seed_option
@click.option("--record", is_flag=True, help="Keep each receiver's raw samples, as SigMF.")
@click.option("--resume", is_flag=True, help="Finish an interrupted run. BENCH may be its folder.")
@click.option("--one-process", is_flag=True, help="Simulate in one process, with equal results.")
@click.option("--live", is_flag=True, help="Serve the live page during the run.")
@_port_option
def run(bench: str, out: Path | None, one_process: bool, **options: Any) -> None:
    """Run the experiment, measure the DoF and write the run folder."""
    from testbed.commands.run import run

    done = run(bench, out, processes=not one_process, progress=True, **options)
    click.echo(f"{done}\nReport: {done.folder / 'report.html'}")


@bia.command()
@click.argument("bench")
@_out_option
@_set_option
@_seed_option
@click.option("--resume", is_flag=True, help="Finish or repair a folder, which BENCH may name.")
def calculate(bench: str, out: Path | None, **options: Any) -> None:
    """Calculate the bench at symbol level, on 10,000 placements, and write the run folder."""
    from testbed.commands.calculate import calculate

    done = calculate(bench, out, progress=True, **options)
    click.echo(f"{done}\nReport: {done.folder / 'report.html'}")


@bia.command()
@click.argument("bench")
@_port_option
@_set_option
@_seed_option
def monitor(bench: str, **options: Any) -> None:
    """Run the bench until Ctrl-C, and show it live at http://127.0.0.1:N/."""
    from testbed.commands.monitor import monitor

    monitor(bench, **options)


@bia.command()
@click.argument("name", required=False)
def init(name: str | None) -> None:
    """Write a commented bench file to start from.

    NAME is a bundled bench to copy, such as lab-two-plutos, or the name of the new file.
    """
    from testbed.config.bundled import write_starter

    click.echo(f"Wrote {write_starter(name)}.")


@bia.command()
@click.argument("role", type=click.Choice(["tx", "rx"], case_sensitive=False))
@click.argument("user", type=int)
@click.argument("bench")
@_set_option
def node(role: str, user: int, bench: str, overrides: tuple[str, ...]) -> None:
    """Serve one radio of a bench that is spread over hosts.

    USER is one of a transmitter's users, or a receiver's number.
    """
    from testbed.commands.devices import serve_node

    serve_node(role, user, bench, overrides=overrides)


@bia.command()
@click.argument("bench")
@click.option("--node", "nodes", multiple=True, help='Only this radio, such as "transmitter 2".')
@_set_option
def silence(bench: str, nodes: tuple[str, ...], overrides: tuple[str, ...]) -> None:
    """Stop every radio of a lab bench transmitting, for example after its host crashed."""
    from testbed.commands.devices import silence

    silence(bench, nodes=nodes, overrides=overrides, show=click.echo)


@bia.command()
@click.argument("folder", type=Path, default="keys")
def keys(folder: Path) -> None:
    """Make the keys that a bench needs to reach other hosts."""
    from testbed.protocol.link import make_keys

    click.echo(
        f"Wrote {make_keys(folder)}. Name it in network.keys, and copy it to each host: "
        "coordinator.key_secret need not leave this host."
    )


@bia.command()
@click.argument("bench")
@_set_option
@_seed_option
@click.option("--real-time", is_flag=True, help="Underflow as radios do if a host is too slow.")
def emulate(bench: str, seed: int | None, overrides: tuple[str, ...], real_time: bool) -> None:
    """Serve virtual radios and controllers until stopped, and print their addresses.

    Enter moves the antennas to the next placement.
    """
    from testbed.commands.devices import emulate

    with emulate(bench, seed=seed, overrides=overrides, real_time=real_time) as served:
        click.echo(served.describe())
        try:
            served.follow_input(click.echo)
            served.wait()
        except KeyboardInterrupt:
            click.echo(served.pace())


@bia.command()
@click.argument("bench")
@_set_option
@_seed_option
def doctor(bench: str, seed: int | None, overrides: tuple[str, ...]) -> None:
    """Check radios, controllers, clocks, levels and antenna modes, and say what to fix."""
    from testbed.commands.doctor import doctor

    findings = doctor(bench, seed=seed, overrides=overrides, show=click.echo)
    if failures := sum(finding.failed for finding in findings):
        raise RunError(f"{failures} of {len(findings)} checks failed. Each has its fix above.")


@bia.command()
@click.argument("folder", metavar="RUN", type=Path)
@_out_option
@_set_option
def replay(folder: Path, out: Path | None, overrides: tuple[str, ...]) -> None:
    """Decode a run's recorded samples again."""
    from testbed.commands.replay import replay

    done = replay(folder, out, overrides=overrides)
    click.echo(f"{done}\nReport: {done.folder / 'report.html'}")


@bia.command()
@click.argument("runs", metavar="RUN...", type=Path, nargs=-1, required=True)
@_out_option
@click.option("--label", "labels", multiple=True, help="A name for each run. [default: its folder]")
@click.option("--curve", "curves", multiple=True, help="A curve to draw. [default: all]")
@click.option(
    "--figure",
    "figures",
    multiple=True,
    help="sum-rate (default), gain, user-rates, user-rate-cdf, local-slope or bit-error-rate.",
)
@_format_option
@_stamp_option
@_plain_option
def compare(runs: tuple[Path, ...], out: Path | None, **options: Any) -> None:
    """Overlay runs and calculations, and pair those that share their channels."""
    from testbed.commands.compare import compare

    done = compare(runs, out, **options)
    click.echo(f"{done.describe()}\n\nPage: {done.folder / 'compare.html'}")


@bia.command()
@click.argument("folder", metavar="RUN", type=Path)
@click.option("--out", type=Path, metavar="DIR", help="Folder to write. [default: RUN/figures]")
@_format_option
@_stamp_option
@_plain_option
def figures(folder: Path, out: Path | None, **options: Any) -> None:
    """Draw the figures of a run, a calculation or a sweep again, for a paper."""
    from testbed.commands.sweep import is_sweep, save_figures
    from testbed.report.run import load_run

    if is_sweep(folder):
        paths = save_figures(folder, out, options["formats"], options["stamp"])
    else:
        paths = load_run(folder).save_figures(out, **options)
    click.echo("\n".join(map(str, paths)))


@bia.command()
@click.argument("bench")
@click.option(
    "--vary", multiple=True, required=True, metavar="SECTION.KEY=A,B,…", help="A key's values."
)
@_out_option
@_set_option
@_seed_option
@click.option("--calculate", is_flag=True, help="Calculate each point, as `bia calculate` does.")
@click.option("--workers", type=int, metavar="N", help="Local workers. [default: one per core]")
@click.option("--scheduler", metavar="ADDRESS", help="A Dask scheduler. [default: local cores]")
@click.option("--resume", is_flag=True, help="Finish an interrupted sweep in --out.")
@_format_option
@_stamp_option
def sweep(bench: str, vary: tuple[str, ...], out: Path | None, **options: Any) -> None:
    """Simulate or calculate a grid of benches, and write one table and its figures.

    A range of whole numbers is written like scheme.users=4..12.
    """
    from testbed.commands.sweep import sweep

    done = sweep(bench, vary, out, **options)
    click.echo(f"{done.describe()}\nFigures: {done.folder / 'figures'}")
    if done.failed:
        raise RunError(f"{done.failed} of the sweep's points failed. The table says why.")


@bia.command()
@click.argument("bench")
@click.argument("files", metavar="FILE...", type=Path, nargs=-1, required=True)
@click.option(
    "--out", type=Path, required=True, metavar="DIR", help="Folder for the received files."
)
@_set_option
@_seed_option
def send(bench: str, files: tuple[Path, ...], out: Path, **options: Any) -> None:
    """Send one file to each user through the scheme, all at the same time."""
    from testbed.commands.send import send

    click.echo(send(bench, files, out, **options).describe())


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
