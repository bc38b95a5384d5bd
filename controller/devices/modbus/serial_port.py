"""A serial port as an asyncio transport. pyserial sets it up, and the event loop reads it."""

import asyncio
import errno
import os
import termios
from contextlib import suppress

import serial  # type: ignore[import-untyped]

from controller.site.serial_line import SerialLine

_PARITIES = {"none": serial.PARITY_NONE, "even": serial.PARITY_EVEN, "odd": serial.PARITY_ODD}
_READ_BYTES = 1024
_CAUSES = {
    errno.ENOENT: "there is no such port; if it is plugged in, see that the service may use serial ports",
    errno.EACCES: "permission denied; the user must be in the port's group, usually dialout",
    errno.EPERM: "permission denied; see that the service may use this serial port",
    errno.EAGAIN: "another program is using it, or the site file names it in two ways",
}


class SerialPortError(OSError):
    """The port cannot be opened. The message gives the cause and what to do."""


class SerialPort(asyncio.WriteTransport):
    """An open port that no other Modbus master on this machine can use. It passes bytes to `protocol`."""

    def __init__(self, line: SerialLine, protocol: asyncio.Protocol) -> None:
        super().__init__()
        self._protocol = protocol
        # A pseudo-terminal, such as the simulator's, has no parity bit and may refuse the setting.
        parity = "none" if os.path.realpath(line.port).startswith("/dev/pts/") else line.parity
        try:
            self._port = serial.Serial(
                line.port, line.baud, parity=_PARITIES[parity], stopbits=line.stop_bits, exclusive=True
            )
        except (OSError, ValueError, termios.error) as error:
            code = getattr(error, "errno", None)
            other = os.strerror(code).lower() if code else "it is not a serial port with these settings"
            raise SerialPortError(_CAUSES.get(code or 0, other)) from None
        self._loop = asyncio.get_running_loop()
        self._loop.add_reader(self._port.fileno(), self._read)

    def write(self, data: bytes | bytearray | memoryview) -> None:
        """One frame always fits in the kernel's buffer. If it does not, the port has stopped sending."""
        with suppress(OSError):
            if os.write(self._port.fileno(), data) == len(data):
                return
        self.close()

    def close(self) -> None:
        if self._port.is_open:
            self._loop.remove_reader(self._port.fileno())
            # Closing would otherwise block until the unsent bytes are out.
            with suppress(OSError, termios.error):
                self._port.reset_output_buffer()
            with suppress(OSError):
                self._port.close()
            self._protocol.connection_lost(None)

    def _read(self) -> None:
        try:
            data = os.read(self._port.fileno(), _READ_BYTES)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if data:
            self._protocol.data_received(data)
        else:
            # The adapter was unplugged.
            self.close()
