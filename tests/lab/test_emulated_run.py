"""`bia run emulated` and `bia emulate`, as a user runs them."""

import contextlib
import signal
import subprocess
import tomllib

import numpy as np
import pytest
import tomli_w

from testbed.commands.run import run
from testbed.measurement.dof import slope
from testbed.report.run import load_run
from tests.benches import BIA_WITHOUT_REPORT, bia
from tests.lab.rig import PATIENCE_S, Command, lab_tables, rate_at_30_db

pytestmark = pytest.mark.needs("libiio", "avr")


def test_the_real_drivers_and_firmware_keep_the_simulations_rate_and_beat_tdma(tmp_path):
    done = bia("run", "emulated", "--out", tmp_path / "emulated", timeout=2 * PATIENCE_S)
    assert done.returncode == 0, done.stderr
    emulated = load_run(tmp_path / "emulated")
    compared = {"backend": "sim", "experiment.power_db": [-10, 0], "experiment.baselines": []}
    simulated = run("emulated", tmp_path / "sim", overrides=compared, processes=False, report=False)
    assert (emulated.summary["evidence"], emulated.summary["users"]) == ("emulated", 4)
    np.testing.assert_allclose(
        *(np.abs(r.channels).mean(axis=-1) for r in (emulated, simulated)), rtol=0.15, atol=3
    )
    rate = rate_at_30_db(emulated, "bia").mean()
    assert rate >= 0.95 * rate_at_30_db(simulated, "bia").mean()
    assert rate > rate_at_30_db(emulated, "tdma").mean()


def test_four_users_on_three_plutos_at_the_addresses_that_bia_emulate_prints(tmp_path):
    emulator = Command(tmp_path, "emulate", "lab-four-users", stdin=subprocess.PIPE)
    with contextlib.closing(emulator):
        emulator.until(lambda: "# Ready." in emulator.stdout)
        devices = tomllib.loads(emulator.stdout)
        assert [entry["antennas"] for entry in devices["transmitters"]] == [[1, 2], [3, 4]]
        (receiver,) = devices["receivers"]
        assert all(
            e["uri"].startswith("ip:127.0.0.1:") for e in [*devices["transmitters"], receiver]
        )
        bench = tmp_path / "lab.toml"
        experiment = {"placements": 1, "baselines": ["tdma", "static"]}
        tables = lab_tables(([1, 2], [3, 4]), experiment=experiment)
        bench.write_text(tomli_w.dumps(tables | devices))

        checked = bia("doctor", bench)
        assert checked.returncode == 0, checked.stdout
        assert "the figures below are emulated" in checked.stdout
        assert "\nskip" not in checked.stdout
        done = bia("run", bench, "--out", tmp_path / "run", program=BIA_WITHOUT_REPORT)
        assert done.returncode == 0, done.stderr

        emulator.process.stdin.write(b"\n")
        emulator.process.stdin.flush()
        emulator.until(lambda: "at placement 2" in emulator.stdout)
        emulator.process.send_signal(signal.SIGINT)
        emulator.ends(0)

    measured = load_run(tmp_path / "run")
    assert (measured.summary["backend"], measured.summary["evidence"]) == ("lab", "emulated")
    assert "(emulated)" in done.stdout and "1 receiver(s) played the 4 users in turn" in done.stdout
    curves = measured.summary["curves"]
    tdma = measured.typed_summary.curves["tdma"]
    ideal = slope(np.array(tdma.fitted_power_db), np.take(tdma.ideal_sum_rate, tdma.fitted))
    assert curves["bia"]["dof"] > tdma.dof > 0.85 * ideal > 0.3 > curves["static"]["dof"]
    # Which curve leads depends on this one placement's channels, so each is held to its ideal.
    at_30_db = measured.power_db.tolist().index(-10)
    for name in ("bia", "tdma"):
        assert 0.9 < rate_at_30_db(measured, name) / curves[name]["ideal_sum_rate"][at_30_db] < 1.03
