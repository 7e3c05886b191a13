"""Recording, its SigMF metadata and replay, which share their runs."""

import contextlib
import hashlib
import json
import os
import re
import shutil
import tracemalloc
from collections import Counter
from datetime import datetime

import numpy as np
import pytest
import sigmf
from msgspec.structs import replace

from radio.receive.header import HeaderReader
from testbed.commands.replay import DAMAGED, replay
from testbed.commands.run import run
from testbed.config.run_plan import load_plan
from testbed.control.placements import carrier_at
from testbed.errors import InputError, RunError
from testbed.report.run import load_run
from testbed.storage import recordings
from testbed.storage.recordings import write_metadata
from testbed.storage.records import Channel, FrameResult, Gap, Part, Placed, Radios, Snapshot
from testbed.storage.run_folder import ResultLog, read_records, stored_plan
from tests.benches import bia

QUIET = {"processes": False, "report": False}
SMALL = {"scheme.users": 3, "experiment.placements": 2, "experiment.power_db": [-30, -10, 0]}


def records(folder, kind):
    return [record for record in read_records(folder) if isinstance(record, kind)]


def rewrite(folder, lines):
    (folder / "results.jsonl").unlink(missing_ok=True)
    with contextlib.closing(ResultLog(folder)) as log:
        for record in lines:
            log.append(record)


def decoded(folder, receiver=0):
    frames = records(folder, FrameResult)
    return [(f, user) for f in frames for user in f.users if user.receiver == receiver]


def recording(folder, receiver=0, part=1):
    loaded = sigmf.fromfile(str(recordings.data_path(folder, receiver, part).with_suffix("")))
    loaded.validate()
    return loaded


def warnings(done):
    return " ".join(done.summary["warnings"])


@pytest.fixture(scope="module")
def pluto(tmp_path_factory):
    """16-bit samples, with a carrier hop."""
    hop = {"experiment.move": "hop", "experiment.hop_band_hz": [902e6, 928e6]}
    overrides = {**SMALL, **hop, "simulator.controller_boot_s": 0}
    folder = tmp_path_factory.mktemp("pluto") / "run"
    return run("sim-pluto", folder, overrides=overrides, record=True, **QUIET)


@pytest.fixture(scope="module")
def resumed(tmp_path_factory):
    """Floats from two receivers for three users, in two parts, on a channel file that is gone."""
    room = tmp_path_factory.mktemp("resumed") / "room.npz"
    np.savez(room, h=np.random.default_rng(1).standard_normal((2, 3, 3, 4)).view(complex))
    folder = room.with_name("run")
    overrides = {**SMALL, "receivers": [{}, {}], "simulator.channel_file": room}
    run("sim-ideal", folder, overrides=overrides, record=True, **QUIET)
    rewrite(folder, list(read_records(folder))[:-5])
    done = run(folder, resume=True, **QUIET)
    room.unlink()
    return done


@pytest.fixture(scope="module")
def disturbed(tmp_path_factory):
    """Receiver 1 hears a burst, and later drops samples."""
    faults = [
        {"kind": "interference", "at_s": 1.5, "duration_s": 0.02},
        {"kind": "overflow", "at_s": 1.9, "duration_s": 0.0231},
    ]
    overrides = {**SMALL, "experiment.placements": 1, "experiment.frames_per_point": 14}
    folder = tmp_path_factory.mktemp("disturbed") / "run"
    overrides["simulator.faults"] = faults
    return run("sim-ideal", folder, overrides=overrides, record=True, **QUIET)


@pytest.fixture
def copy(pluto, tmp_path):
    return shutil.copytree(pluto.folder, tmp_path / "copy")


def test_a_disk_without_room_is_refused(tmp_path):
    plan = load_plan("sim-pluto", {"experiment.frames_per_point": 1_000_000})
    with pytest.raises(RunError, match="MB free"):
        recordings.check_room(tmp_path / "new" / "run", plan, 100_000)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "datatype", "files"),
    [("pluto", "ci16_le", 3), ("resumed", "cf32_le", 4), ("disturbed", "cf32_le", 3)],
)
def test_every_recording_validates_and_says_that_it_is_simulated(request, name, datatype, files):
    paths = list((request.getfixturevalue(name).folder / "recordings").glob("*.sigmf-meta"))
    assert len(paths) == files
    for path in paths:
        sigmf.validate.validate(json.loads(path.read_bytes()))
        loaded = sigmf.fromfile(str(path))
        assert loaded.get_global_field("core:datatype") == datatype
        assert loaded.get_global_field("bia:evidence") == "simulated"
        assert loaded.get_annotations()


def test_an_annotation_points_at_the_frame_that_it_names(pluto):
    plan, loaded = stored_plan(pluto.folder), recording(pluto.folder, receiver=1)
    notes = [note for note in loaded.get_annotations() if "bia:user" in note]
    points = Counter((n["bia:placement"], n["bia:curve"], n["bia:power_db"]) for n in notes)
    assert points == {(n, c.name, p): 2 for n in (1, 2) for c in plan.curves for p in (-30, -10, 0)}
    for note in notes:
        samples = loaded.read_samples(note["core:sample_start"], note["core:sample_count"])
        tag = plan.waveform.power_db.index(note["bia:power_db"]) + 1
        header = HeaderReader(plan.waveform, 1.0).read(samples, note["bia:frame"], tag, 0.0, None)
        assert header.sync.detected.any()
        assert note["bia:user"] == 2


def test_each_frame_lies_in_a_capture_on_its_placements_carrier(pluto):
    plan, loaded = stored_plan(pluto.folder), recording(pluto.folder)
    carriers = [carrier_at(plan, 0), None, carrier_at(plan, 1)]
    assert [capture.get("core:frequency") for capture in loaded.get_captures()] == carriers
    for frame, user in decoded(pluto.folder):
        assert (
            loaded.get_capture_info(user.start)["core:frequency"] == carriers[2 * frame.placement]
        )


def test_lost_frames_and_gaps_are_annotated_where_they_happened(disturbed):
    notes = recording(disturbed.folder).get_annotations()
    labelled = {
        label: [note for note in notes if note["core:label"] == label]
        for label in ("lost", "lost stretch", "gap")
    }
    assert len(labelled["gap"]) == len(records(disturbed.folder, Gap)) > 0
    assert labelled["gap"][0]["core:sample_start"] == pytest.approx(1.9e6, abs=1e5)
    assert labelled["lost"][0]["core:sample_start"] == pytest.approx(1.5e6, abs=1e5)
    stretched = sum(note["bia:frames_lost"] for note in labelled["lost stretch"])
    assert stretched > 0
    assert stretched + len(labelled["lost"]) == sum(disturbed.summary["lost_frames"].values())


def test_a_new_capture_begins_at_a_gap_and_each_has_its_time(disturbed):
    loaded = recording(disturbed.folder)
    captures = {capture["core:sample_start"]: capture for capture in loaded.get_captures()}
    gaps = [gap for gap in records(disturbed.folder, Gap) if gap.receiver == 0]
    assert set(captures) == {0, *(at for gap in gaps for at in (gap.start, gap.start + gap.count))}
    assert {capture["core:frequency"] for capture in captures.values()} == {915e6}
    began_s = datetime.fromisoformat(loaded.get_global_field("bia:started")).timestamp()
    ended_s = (disturbed.folder / "summary.json").stat().st_mtime
    for capture in captures.values():
        assert capture["core:datetime"].endswith("Z")
        assert (
            began_s - 0.02 < datetime.fromisoformat(capture["core:datetime"]).timestamp() < ended_s
        )


def test_each_annotation_spans_the_occupied_subcarriers_around_its_captures_carrier(pluto):
    loaded, carriers = recording(pluto.folder), set()
    for note in loaded.get_annotations():
        capture = loaded.get_capture_info(note["core:sample_start"])
        carriers.add(carrier_hz := capture.get("core:frequency", 0))
        edges = note["core:freq_lower_edge"], note["core:freq_upper_edge"]
        assert edges == (carrier_hz - 26.5e6 / 64, carrier_hz + 26.5e6 / 64)
    assert len(carriers - {0}) == 2


def test_the_extensions_description_lies_beside_the_recordings_and_has_every_field(disturbed):
    described = (disturbed.folder / "recordings" / "bia.sigmf-ext.md").read_text()
    loaded = recording(disturbed.folder)
    (extension,) = loaded.get_global_field("core:extensions")
    assert f"version {extension['version']}" in described.splitlines()[0]
    sections = [loaded.get_global_info(), *loaded.get_captures(), *loaded.get_annotations()]
    used = {field for section in sections for field in section if field.startswith("bia:")}
    assert used == set(re.findall(r"^\| `(bia:\w+)`", described, re.MULTILINE))


@pytest.mark.parametrize(
    ("serial", "evidence"), [("1044", "over the air"), ("virtual-1", "emulated")]
)
def test_a_labs_evidence_follows_its_radios_into_metadata_and_replay(copy, serial, evidence):
    bench = copy / "bench.toml"
    bench.write_text(bench.read_text().replace('backend = "sim"', 'backend = "lab"'))
    (copy / "manifest.json").unlink()
    radios = Radios({"receiver 1": serial}, {})
    rewrite(copy, [radios if isinstance(r, Radios) else r for r in read_records(copy)])
    write_metadata(copy, stored_plan(copy))
    assert recording(copy).get_global_field("bia:evidence") == evidence
    assert replay(copy, copy.with_name("out"), report=False).summary["evidence"] == evidence


def test_ten_times_the_frames_take_no_more_memory_to_annotate(pluto, tmp_path):
    plan, (frame, user) = stored_plan(pluto.folder), decoded(pluto.folder)[0]
    size, peaks = plan.layout.samples, []
    (path := recordings.data_path(tmp_path, 0, 1)).parent.mkdir()
    path.touch()
    for count in (200, 2000):
        frames = [
            replace(frame, number=n, users=[replace(user, start=n * size)]) for n in range(count)
        ]
        rewrite(tmp_path, [Part(1, "", "ci16_le"), *frames])
        os.truncate(path, 4 * count * size)
        tracemalloc.start()
        write_metadata(tmp_path, plan)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        assert len(json.loads(path.with_suffix(".sigmf-meta").read_bytes())["annotations"]) == count
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.parametrize("name", ["pluto", "resumed", "disturbed"])
def test_a_replay_repeats_the_run(request, name, tmp_path):
    original = request.getfixturevalue(name)
    again = replay(original.folder, tmp_path, report=False)
    for curve, rates in original.rates.items():
        assert again.rates[curve] == pytest.approx(rates, rel=0.005)
    assert np.allclose(again.channels, original.channels)
    for key in ("complete", "lost_frames", "sync", "evidence", "air_s"):
        assert again.summary[key] == original.summary[key]
    note, *others = again.summary["warnings"]
    assert "replay" in note
    assert others == original.summary["warnings"]
    assert load_run(tmp_path).summary == again.summary


def test_a_replay_takes_its_results_from_the_samples_alone(pluto, copy, tmp_path):
    def blanked(record):
        if not isinstance(record, FrameResult):
            return record
        users = [replace(u, signal=0, noise=1, rate=0, bit_errors=0) for u in record.users]
        return replace(record, users=users)

    rewrite(copy, [blanked(r) for r in read_records(copy) if not isinstance(r, Channel | Snapshot)])
    for path in (*copy.glob("recordings/*-meta"), copy / "summary.json", copy / "channels.npz"):
        path.unlink()
    again = replay(copy, tmp_path / "out", report=False)
    assert again.summary["curves"] == pluto.summary["curves"]
    assert records(again.folder, Snapshot) == records(pluto.folder, Snapshot)
    exported = (np.load(done.folder / "channels.npz")["h"] for done in (pluto, again))
    assert np.array_equal(*exported)


def test_the_command_replays_with_mmse_and_leaves_the_run_as_it_was(pluto, tmp_path):
    def contents():
        files = (path for path in pluto.folder.rglob("*") if path.is_file())
        return {path: hashlib.sha256(path.read_bytes()).digest() for path in files}

    before = contents()
    done = bia("replay", pluto.folder, "--out", tmp_path, "--set", "experiment.equaliser=mmse")
    assert done.returncode == 0, done.stderr
    assert "MMSE" in done.stdout
    assert "changed" not in done.stdout
    assert load_run(tmp_path).rates["bia"][:, 0].sum() > pluto.rates["bia"][:, 0].sum()
    assert contents() == before


@pytest.mark.filterwarnings("error")
def test_a_truncated_recording_gives_the_frames_that_it_has(pluto, copy, tmp_path):
    frames = decoded(copy)
    os.truncate(recordings.data_path(copy, 0, 1), 4 * frames[-20][1].start + 400)
    again = replay(copy, tmp_path / "out", report=False)
    assert len(decoded(again.folder)) == len(frames) - 20
    assert len(decoded(again.folder, receiver=1)) == len(frames)
    assert again.rates["bia"] == pytest.approx(pluto.rates["bia"][:1])
    assert "truncated or missing. Frames left out: 20 of receiver1-part1" in warnings(again)
    write_metadata(copy, stored_plan(copy))
    assert sum("bia:user" in note for note in recording(copy).get_annotations()) == len(frames) - 20


def test_a_missing_recording_leaves_the_others_frames_and_no_dof(copy, tmp_path):
    recordings.data_path(copy, 0, 1).unlink()
    again = replay(copy, tmp_path / "out", report=False)
    assert decoded(again.folder, receiver=2) == [
        (replace(frame, users=frame.users[1:]), user) for frame, user in decoded(copy, receiver=2)
    ]
    assert not records(again.folder, Placed)
    assert again.summary["curves"] == {}
    assert "No DoF" in warnings(again)


def overwrite(folder, start, raw):
    with recordings.data_path(folder, 0, 1).open("r+b") as file:
        file.seek(4 * start)
        file.write(raw)


@pytest.mark.parametrize("damage", ["zeros", "noise", "later frames"])
def test_overwritten_frames_are_lost_and_spoil_no_other_placement(pluto, copy, tmp_path, damage):
    starts = [user.start for frame, user in decoded(copy) if frame.placement == 0]
    size = starts[-1] - starts[3]
    raw = {
        "zeros": bytes(4 * size),
        "noise": np.random.default_rng(1).integers(-200, 200, 2 * size, "<i2").tobytes(),
        "later frames": recordings.data_path(copy, 0, 1).read_bytes()[4 * starts[6] :][: 4 * size],
    }
    overwrite(copy, starts[3], raw[damage])
    again = replay(copy, tmp_path / "out", report=False)
    assert sum(f.fault == DAMAGED for f in records(again.folder, FrameResult)) == len(starts) - 4
    assert again.rates["bia"] == pytest.approx(pluto.rates["bia"][1:])
    assert "damaged" in warnings(again)


@pytest.mark.parametrize("equaliser", ["zf", "mmse"])
def test_a_changed_payload_under_a_valid_header_is_reported(copy, tmp_path, equaliser):
    overwrite(copy, decoded(copy)[0][1].start, bytes(4 * 2000))
    overrides = {"experiment.equaliser": equaliser}
    again = replay(copy, tmp_path / "out", overrides=overrides, report=False)
    assert "1 of receiver1-part1" in warnings(again)


def test_the_window_and_the_name_can_change(pluto, tmp_path):
    overrides = ["experiment.window_db=[30, 40]", "name=again"]
    summary = replay(pluto.folder, tmp_path, overrides=overrides, report=False).summary
    assert summary["name"] == "again"
    assert summary["curves"]["bia"]["fitted_power_db"] == [-10, 0]


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("simulator.snr_db=10", "only experiment.equaliser, curves.N.equaliser, experiment.win"),
        ("experiment.modulation=16qam", "experiment.modulation"),
        ("experiment.window_db=[30, 10]", "experiment.window_db"),
    ],
)
def test_what_a_replay_cannot_honour_is_refused(pluto, tmp_path, override, message):
    with pytest.raises(InputError, match=message):
        replay(pluto.folder, tmp_path / "out", overrides=[override])
    assert not (tmp_path / "out").exists()


def test_a_run_without_recordings_is_refused(copy, tmp_path):
    shutil.rmtree(copy / "recordings")
    with pytest.raises(InputError, match="--record"):
        replay(copy, tmp_path / "out")


def test_a_replay_is_not_written_into_the_run(pluto):
    with pytest.raises(InputError, match="never writes inside"):
        replay(pluto.folder, pluto.folder / "replay")
