"""Detects whether a resumed sweep's bench differs from its original one."""

import hashlib
from typing import Any

import msgspec
import tomli_w
from msgspec.structs import replace

from testbed.config.bench import Bench

_KEYS_OF_0_1_0 = {
    "": "antenna backend experiment format frame name network radio receivers scheme seed "
    "simulator sync transmitters versions",
    "antenna": "board pin_levels",
    "experiment": "baselines equaliser frames_per_point hop_band_hz modulation move placements "
    "power_db window_db",
    "frame": "duration_ms prefix_samples symbols_per_slot",
    "network": "coordinator deadline_s join_timeout_s keys",
    "radio": "baseband_dc_tracking buffer_samples carrier_hz quadrature_tracking queued_buffers "
    "rf_dc_tracking rx_gain_db sample_rate_hz tx_gain_db",
    "receivers": "identity port remote uri",
    "scheme": "construction file modes users",
    "simulator": "carrier_leak_db channel_file controller_boot_s controller_ppm "
    "controller_walk_ppm converter_bits crystal_ppm crystal_ramp_ppm_per_s "
    "crystal_walk_ppm dc_offset_db delay_spread_ns doppler_hz evm_db faults filters "
    "fractional_start image_db link_gain_db link_spread_db mode_correlation "
    "phase_noise_deg phase_noise_width_hz rx_controller_ppm rx_crystal_ppm "
    "serial_delay_ms shared_clock snr_db switch_isolation_db switch_settling_us "
    "tx_crystal_ppm",
    "simulator.faults": "at_s duration_s kind level_db node",
    "sync": "closed_loop lock_timeout_s",
    "transmitters": "gain_db remote uri users",
}
"""The keys of release 0.1.0, by table. Its sweeps' digests cover just these, so add none."""


def digest(bench: Bench, files: bytes) -> str:
    """A hash of a bench and its files. A key newer than 0.1.0 counts only if not at its default."""
    first = dict.fromkeys(("format", "name", "backend", "seed"))
    text = tomli_w.dumps(first | _digested(replace(bench, versions={}), ""))
    return hashlib.sha256(text.encode() + files).hexdigest()[:16]


def _digested(value: Any, table: str) -> Any:
    if isinstance(value, tuple):
        return [_digested(item, table) for item in value]
    if not isinstance(value, msgspec.Struct):
        return value
    return {
        field.name: _digested(item, f"{table}.{field.name}".lstrip("."))
        for field in msgspec.structs.fields(value)
        if (item := getattr(value, field.name)) is not None
        and (item != field.default or field.name in _KEYS_OF_0_1_0.get(table, "").split())
    }
