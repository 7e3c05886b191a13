"""The operations on a Pluto that need no stream: its settings, and the order of writing them."""

from contextlib import closing

from radio.device import Identity
from radio.families import PLUTO
from radio.pluto.client import ADC, DAC, Attribute, PlutoClient

RX_LO = Attribute("the receive carrier", "frequency", "altvoltage0", output=True)
TX_LO = Attribute("the transmit carrier", "frequency", "altvoltage1", output=True)
RX_LO_OFF = Attribute("the receive LO's powerdown", "powerdown", "altvoltage0", output=True)
TX_LO_OFF = Attribute("the transmit LO's powerdown", "powerdown", "altvoltage1", output=True)
RX_GAIN = Attribute("the receive gain", "hardwaregain", "voltage0")
GAIN_MODE = Attribute("the gain mode", "gain_control_mode", "voltage0")
SAMPLE_RATE = Attribute("the sample rate", "sampling_frequency", "voltage0")
FIR_ON = Attribute("the FIR filter's switch", "voltage_filter_fir_en", "out")
QUADRATURE_TRACKING = Attribute("quadrature tracking", "quadrature_tracking_en", "voltage0")
RF_DC_TRACKING = Attribute("RF DC tracking", "rf_dc_offset_tracking_en", "voltage0")
BASEBAND_DC_TRACKING = Attribute("baseband DC tracking", "bb_dc_offset_tracking_en", "voltage0")
CALIBRATION = Attribute("the calibration mode", "calib_mode")
CRYSTAL = Attribute("xo_correction", "xo_correction")

FULL_ATTENUATION_DB = PLUTO.limits.tx_gain_db[0]
WIDEST_BANDWIDTH_HZ = 40_000_000
TONES_PER_CHANNEL = 4
# The synthesisers are fractional-N, and report the nearest frequency that they can generate.
LO_TOLERANCE_HZ = 10
RATE_TOLERANCE_HZ = 4


def identify(uri: str, name: str, timeout_s: float = 5.0) -> Identity:
    """Read a radio's identity, without changing any of its settings."""
    with closing(PlutoClient(uri, name, timeout_s)) as client:
        channels, setting_hz = client.transmit_channels, crystal_hz(client)
        return Identity(client.serial, client.model, channels, setting_hz, client.firmware)


def silence(
    uri: str, name: str, timeout_s: float = 5.0, xo_correction_hz: int | None = None
) -> None:
    """Silence a radio that its owner could not, and restore its crystal's setting if given."""
    with closing(PlutoClient(uri, name, timeout_s)) as client:
        mute(client)
        restore(client, xo_correction_hz, calibration_mode(client))


def tx_gain(channel: int) -> Attribute:
    """The gain of a transmit channel, counted from 0."""
    label = f"the gain of transmit channel {channel + 1}"
    return Attribute(label, "hardwaregain", f"voltage{channel}", output=True)


def mute(client: PlutoClient) -> None:
    """Set full attenuation, power the transmit LO down, and zero the DDS tones."""
    with client.lock:
        for channel in range(client.transmit_channels):
            client.set(tx_gain(channel), FULL_ATTENUATION_DB)
        client.set(TX_LO_OFF, 1)
        for tone in range(TONES_PER_CHANNEL * client.transmit_channels):
            client.set(Attribute("a tone's scale", "scale", f"altvoltage{tone}", True, DAC), 0)


def calibration_mode(client: PlutoClient) -> str:
    """The mode that decides when the radio calibrates its transmitter automatically."""
    return client.read(CALIBRATION).partition(" ")[0]


def hold_calibration(client: PlutoClient) -> None:
    """Stop the radio from radiating a calibration burst whenever a clock or a filter changes."""
    client.set(CALIBRATION, "manual_tx_quad")


def crystal_hz(client: PlutoClient) -> int:
    """The reference frequency that the radio assumes."""
    return round(client.numbers(CRYSTAL)[0])


def restore(client: PlutoClient, xo_correction_hz: int | None, calibration: str) -> None:
    """Restore the crystal's setting, if one is given, and then the calibration mode."""
    if xo_correction_hz is not None and crystal_hz(client) != xo_correction_hz:
        hold_calibration(client)
        client.set(CRYSTAL, xo_correction_hz)
    client.set(CALIBRATION, calibration)


def set_sample_rate(client: PlutoClient, rate_hz: int) -> None:
    """Set the rate with pyadi-iio's FIR filter, and analogue filters to match."""
    _check_range(client, SAMPLE_RATE, rate_hz, *PLUTO.limits.sample_rate_hz)
    with client.doing(f"set the sample rate to {rate_hz}"):
        client.sdr.sample_rate = rate_hz
    client.verify(SAMPLE_RATE, rate_hz, RATE_TOLERANCE_HZ)
    client.verify(FIR_ON, 1)
    found_hz = round(client.numbers(SAMPLE_RATE)[0])
    for device, output in ((ADC, False), (DAC, True)):
        # An earlier program may have left the FPGA's own ×8 filter in the path.
        fpga_rate = Attribute("the FPGA's rate", "sampling_frequency", "voltage0", output, device)
        if client.numbers(fpga_rate)[0] < found_hz / 2:
            client.write(fpga_rate, found_hz)
        client.verify(fpga_rate, found_hz, RATE_TOLERANCE_HZ)
        bandwidth = Attribute("the analogue bandwidth", "rf_bandwidth", "voltage0", output)
        client.set(bandwidth, min(rate_hz, WIDEST_BANDWIDTH_HZ))


def leave_loopback(client: PlutoClient) -> None:
    """Leave the test mode in which the receiver gets the radio's own transmit samples."""
    with client.doing("leave loopback mode"):
        if client.sdr.loopback:
            client.sdr.loopback = 0


def tune(client: PlutoClient, oscillator: Attribute, carrier_hz: int) -> None:
    """Move `RX_LO` or `TX_LO`."""
    low_hz, _, high_hz = client.limits(oscillator)
    _check_range(client, oscillator, carrier_hz, low_hz, high_hz)
    client.set(oscillator, carrier_hz, LO_TOLERANCE_HZ)


def nearest_gain_db(
    client: PlutoClient, gain: Attribute, gain_db: float, *, clamp: bool = False
) -> float:
    """The radio's gain step nearest to `gain_db`. One out of range is refused, unless `clamp`."""
    low_db, step_db, high_db = client.limits(gain)
    if clamp:
        gain_db = min(max(gain_db, low_db), high_db)
    _check_range(client, gain, gain_db, low_db, high_db)
    return low_db + step_db * round((gain_db - low_db) / step_db)


def _check_range(
    client: PlutoClient, attribute: Attribute, value: float, low: float, high: float
) -> None:
    if not low <= value <= high:
        raise client.error(
            f"{attribute.label} cannot be {value}. Choose a value from {low:.12g} to {high:.12g}."
        )
