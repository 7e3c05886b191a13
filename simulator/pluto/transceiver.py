"""The `ad9361-phy` device: oscillators, gains, sample rate and calibration."""

import errno
import re

from simulator.air.device import Device
from simulator.loopback import UNLOCKED_HZ, Emission
from simulator.pluto.attributes import (
    Attribute,
    Channel,
    IioDevice,
    choice,
    constant,
    number,
    refusal,
)

# These limits are those of an AD9363 under its Linux driver.
LO_RANGE_HZ = (325_000_000, 3_800_000_000)
LO_STEP_HZ = 2
TX_GAIN_RANGE_DB = (-89.75, 0.0)
TX_GAIN_STEP_DB = 0.25
LOWEST_UNFILTERED_RATE_HZ = 25_000_000 // 12
"""The ADC's slowest clock divided by its fixed decimation. Lower rates need the FIR filter."""
HIGHEST_RATE_HZ = 61_440_000
XO_RANGE_PPM = 200
RECALIBRATION_STEP_HZ = 100_000_000  # In auto mode, a larger retune starts a calibration.
LOWEST_BANDWIDTH_HZ, BOOT_BANDWIDTH_HZ = 200_000, 18_000_000
HIGHEST_RX_BANDWIDTH_HZ, HIGHEST_TX_BANDWIDTH_HZ = 56_000_000, 40_000_000
LOW_BAND_TOP_HZ = 1_300_000_000  # The receiver uses another gain table above this carrier.
GAIN_MODES = ("manual", "fast_attack", "slow_attack", "hybrid")
TRACKING_LOOPS = ("quadrature_tracking_en", "rf_dc_offset_tracking_en", "bb_dc_offset_tracking_en")


def _available(low: float, high: float, step: float = 1) -> str:
    return f"[{low} {step} {high}]"


def _integer(text: str, limits: tuple[int, int], step: int = 1) -> int:
    if not text.isdigit():
        raise refusal()
    return int(number(text, *limits)) // step * step


class Transceiver:
    """The AD936x as its Linux driver presents it. Callers hold `device.changed`."""

    def __init__(self, device: Device) -> None:
        self.calibration_bursts = 0
        self.emissions: set[Emission] = set()
        self._device = device
        self._calibration_mode = "auto"
        self._calibrated_at_hz = device.tx_lo_hz
        span_hz = round(device.xo_correction_hz * XO_RANGE_PPM * 1e-6)
        self._xo_range_hz = (device.xo_correction_hz - span_hz, device.xo_correction_hz + span_hz)
        self._fir_on = device.sample_rate_hz < LOWEST_UNFILTERED_RATE_HZ
        self._fir_taps, self._fir_factor = (128, 4) if self._fir_on else (0, 0)
        self.iio = self._describe()

    def _describe(self) -> IioDevice:
        device = self._device
        chains = range(len(device.tx_gain_db))
        lo_range = constant(_available(*LO_RANGE_HZ))
        rx_lo = {
            "frequency": Attribute(lambda: device.rx_lo_hz, self._tune_rx),
            "frequency_available": lo_range,
            "powerdown": choice("0", ("0", "1")),
        }
        tx_lo = {
            "frequency": Attribute(lambda: device.tx_lo_hz, self._tune_tx),
            "frequency_available": lo_range,
            "powerdown": Attribute(lambda: int(not device.tx_lo_on), self._power_down_tx),
        }
        fir = {"voltage_filter_fir_en": Attribute(lambda: int(self._fir_on), self._enable_fir)}
        rate = {"sampling_frequency": Attribute(lambda: device.sample_rate_hz, self._set_rate)}
        rx = rate | {"rf_bandwidth": self._bandwidth(HIGHEST_RX_BANDWIDTH_HZ)}
        tx = rate | {"rf_bandwidth": self._bandwidth(HIGHEST_TX_BANDWIDTH_HZ)}
        rx |= {loop: choice("1", ("0", "1")) for loop in TRACKING_LOOPS}
        channels = [
            Channel("altvoltage0", True, rx_lo, name="RX_LO"),
            Channel("altvoltage1", True, tx_lo, name="TX_LO"),
            Channel("out", False, fir),
            *(Channel(f"voltage{chain}", False, rx | self._rx_gain(chain)) for chain in chains),
            *(Channel(f"voltage{chain}", True, tx | self._tx_gain(chain)) for chain in chains),
        ]
        attributes = {
            "calib_mode": Attribute(self._read_calibration_mode, self._set_calibration_mode),
            "filter_fir_config": Attribute(self._fir_summary, self._load_fir),
            "tx_path_rates": Attribute(self._tx_path_rates),
            "xo_correction": Attribute(lambda: device.xo_correction_hz, self._set_xo),
            "xo_correction_available": constant(_available(*self._xo_range_hz)),
        }
        debug = {"loopback": choice("0", ("0", "1", "2"))}
        return IioDevice("iio:device0", "ad9361-phy", channels, attributes, debug)

    def _tune_rx(self, text: str) -> None:
        self._device.rx_lo_hz = _integer(text, LO_RANGE_HZ, LO_STEP_HZ)

    def _tune_tx(self, text: str) -> None:
        self._device.tx_lo_hz = _integer(text, LO_RANGE_HZ, LO_STEP_HZ)
        self._relock_tx()

    def _relock_tx(self) -> None:
        """The driver leaves the output on while the synthesiser calibrates its VCO and locks."""
        self._note_emissions(UNLOCKED_HZ)
        self._note_emissions(self._device.tx_lo_hz)
        moved_hz = abs(self._device.tx_lo_hz - self._calibrated_at_hz)
        if self._calibration_mode == "auto" and moved_hz > RECALIBRATION_STEP_HZ:
            self._calibrate()

    def _power_down_tx(self, text: str) -> None:
        self._device.tx_lo_on = not number(text, 0, 1)
        self._note_emissions(self._device.tx_lo_hz)

    def _set_xo(self, text: str) -> None:
        self._device.xo_correction_hz = _integer(text, self._xo_range_hz)
        self._relock_tx()

    def _note_emissions(self, carrier_hz: float, only_chain: int | None = None) -> None:
        for chain, gain_db in enumerate(self._device.tx_gain_db):
            attenuated = gain_db == TX_GAIN_RANGE_DB[0]
            if self._device.tx_lo_on and not attenuated and only_chain in (None, chain):
                self.emissions.add(Emission(chain, carrier_hz, gain_db))

    def _retune_filters(self) -> None:
        if self._calibration_mode != "manual_tx_quad":
            self._calibrate()

    def _calibrate(self) -> None:
        """Send a burst at full output, even if the LO is off: the driver powers it up."""
        self.calibration_bursts += 1
        self._calibrated_at_hz = self._device.tx_lo_hz
        for chain in range(len(self._device.tx_gain_db)):
            self.emissions.add(Emission(chain, self._calibrated_at_hz, TX_GAIN_RANGE_DB[1]))

    def _read_calibration_mode(self) -> str:
        # The driver may append a phase to this mode's name, so a client must allow for one.
        return self._calibration_mode + (" 0" if self._calibration_mode == "manual_tx_quad" else "")

    def _set_calibration_mode(self, text: str) -> None:
        if text in ("auto", "manual", "manual_tx_quad"):
            self._calibration_mode = text
        elif text == "tx_quad":
            self._calibrate()
        else:
            raise refusal()

    def _bandwidth(self, widest_hz: int) -> Attribute:
        bandwidth_hz = BOOT_BANDWIDTH_HZ

        def write(text: str) -> None:
            nonlocal bandwidth_hz
            bandwidth_hz = int(number(text, LOWEST_BANDWIDTH_HZ, widest_hz))
            self._retune_filters()

        return Attribute(lambda: bandwidth_hz, write)

    def _rx_gain_range_db(self) -> tuple[int, int]:
        return (-1, 73) if self._device.rx_lo_hz <= LOW_BAND_TOP_HZ else (-3, 71)

    def _rx_gain(self, chain: int) -> dict[str, Attribute]:
        mode = choice("slow_attack", GAIN_MODES)
        second_gain_db = self._device.rx_gain_db

        def read() -> str:
            return f"{second_gain_db if chain else self._device.rx_gain_db:.6f} dB"

        def write(text: str) -> None:
            nonlocal second_gain_db
            if mode.read() != "manual":
                raise refusal(errno.EOPNOTSUPP)
            gain_db = float(int(number(text, *self._rx_gain_range_db())))
            if chain:
                second_gain_db = gain_db
            else:
                self._device.rx_gain_db = gain_db

        return {
            "gain_control_mode": mode,
            "gain_control_mode_available": constant(" ".join(GAIN_MODES)),
            "hardwaregain": Attribute(read, write),
            "hardwaregain_available": Attribute(lambda: _available(*self._rx_gain_range_db())),
        }

    def _tx_gain(self, chain: int) -> dict[str, Attribute]:
        gains_db = self._device.tx_gain_db

        def write(text: str) -> None:
            steps = int(number(text, *TX_GAIN_RANGE_DB) / TX_GAIN_STEP_DB)
            gains_db[chain] = steps * TX_GAIN_STEP_DB
            self._note_emissions(self._device.tx_lo_hz, chain)

        return {
            "hardwaregain": Attribute(lambda: f"{gains_db[chain]:.6f} dB", write),
            "hardwaregain_available": constant(_available(*TX_GAIN_RANGE_DB, TX_GAIN_STEP_DB)),
        }

    def _set_rate(self, text: str) -> None:
        lowest_hz = LOWEST_UNFILTERED_RATE_HZ // (self._fir_factor if self._fir_on else 1)
        self._device.sample_rate_hz = int(number(text, lowest_hz, HIGHEST_RATE_HZ))
        self._retune_filters()

    def _enable_fir(self, text: str) -> None:
        on = bool(number(text, 0, 1))
        needed = self._device.sample_rate_hz < LOWEST_UNFILTERED_RATE_HZ
        if (on and not self._fir_taps) or (needed and not on):
            raise refusal()
        if on != self._fir_on:
            self._fir_on = on
            self._retune_filters()

    def _load_fir(self, text: str) -> None:
        factor = re.search(r"\bDEC ([124])\b", text)
        taps = len(re.findall(r"^-?\d+(?:,-?\d+)?\s*$", text, re.MULTILINE))
        if not factor or taps not in range(16, 129, 16):
            raise refusal()
        self._fir_taps, self._fir_factor = taps, int(factor[1])

    def _fir_summary(self) -> str:
        each = f"{self._fir_taps},{self._fir_factor}"
        return f"FIR Rx: {each} Tx: {each}"

    def _tx_path_rates(self) -> str:
        rate_hz = self._device.sample_rate_hz
        fir_hz = rate_hz * (self._fir_factor if self._fir_on else 1)
        return (
            f"BBPLL:{32 * fir_hz} DAC:{4 * fir_hz} T2:{4 * fir_hz} T1:{2 * fir_hz} "
            f"TF:{fir_hz} TXSAMP:{rate_hz}"
        )
