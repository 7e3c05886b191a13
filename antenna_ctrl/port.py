"""Opening a controller's serial port, and saying why it failed."""

import errno
import sys

import serial

from antenna_ctrl.protocol import BAUD

if sys.platform == "win32":
    PORT_ERRORS: tuple[type[Exception], ...] = (OSError,)
else:
    import termios

    # SerialException is an OSError; pyserial also lets termios.error through, which is not.
    PORT_ERRORS: tuple[type[Exception], ...] = (OSError, termios.error)

# With a time-out of zero, pyserial's write spins for ever once the output buffer is full.
_WRITE_TIMEOUT_S = 1e-3


class ControllerError(Exception):
    """An antenna controller failed. The message names it, the cause and the cure."""


def open_port(path: str, name: str) -> serial.SerialBase:
    """The port of the controller called `name`: non-blocking, and locked against other nodes."""
    try:
        return serial.Serial(path, BAUD, timeout=0, write_timeout=_WRITE_TIMEOUT_S, exclusive=True)
    except PORT_ERRORS as error:
        code = error.args[0] if error.args else None
        if code in (errno.EAGAIN, errno.EBUSY):
            raise ControllerError(
                f"{name}: {path} is in use. Close the program that has it, give each receiver "
                "its own port, or wait until ModemManager has probed it."
            ) from error
        cause = error.__context__ if isinstance(error.__context__, OSError) else None
        reason = cause.strerror if cause else error
        raise ControllerError(f"{name}: cannot open {path}: {reason}. {port_advice()}") from error


def port_advice() -> str:
    """The ports that exist now, and the usual reasons why one is missing or shut."""
    from serial.tools.list_ports import comports

    present = ", ".join(sorted(port.device for port in comports())) or "none"
    return (
        f"Ports present: {present}. Check the cable; remove brltty if the port vanishes just "
        "after plugging in; join the group `dialout` if access is denied."
    )
