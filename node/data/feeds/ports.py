"""Serial ports. Only a sensor that reads one loads this module, and with it pyserial."""

import fcntl
import os
import sys
import termios
from array import array
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import serial
from serial import serialposix

from dremnet.node.common.errors import InputError
from dremnet.node.data.feeds.device import Break, Say, StopGate, has_bytes
from dremnet.node.data.tables.text import CHUNK_BYTES

_RETRY_SECONDS = 0.2
_QUIET_SECONDS = 0.1  # a device that is silent for so long is between two lines
_USUAL_BAUD = 9600
_OUTPUT_SPEED = 10  # its place in Linux's `termios2`, read as ints
_FAILURES = (OSError, termios.error, ValueError)


class SerialPort:
    """A port that is read raw, with 8 data bits, no parity and 1 stop bit. It never ends."""

    def __init__(self, path: str, baud: int | None, gate: StopGate, warn: Say) -> None:
        """Without `baud`, the port keeps the speed that it has."""
        self._path, self._baud, self._gate, self._warn = path, baud, gate, warn
        self._port: serial.Serial | None = None
        self._is_talking = True  # whether the device was sending when the port was opened
        try:
            self._port = self._open()
        except _FAILURES as error:
            if Path(path).exists():
                raise InputError(f"Cannot open the serial port {path}: {error}") from None
            warn(f"The serial port {path} is not there. Waiting for it.")

    def pieces(self) -> Iterator[bytes | Break]:
        port = self._port or self._reopen()
        while True:
            yield Break(lacks_start=self._is_talking)
            with port, suppress(OSError):
                self._gate.await_bytes(port.fileno())
                # pyserial's own read would drop what it has if the port went away.
                while chunk := os.read(port.fileno(), CHUNK_BYTES):
                    yield chunk
                    self._gate.await_bytes(port.fileno())
            self._warn(f"The serial port {self._path} has gone. Waiting for it to come back.")
            yield Break(lacks_start=True)
            port = self._reopen()

    def _open(self) -> serial.Serial:
        self._baud = self._baud or _present_baud(self._path)
        port = serial.Serial(self._path, self._baud, exclusive=True)
        self._is_talking = has_bytes(port.fileno(), _QUIET_SECONDS + 20 / self._baud)
        return port

    def _reopen(self) -> serial.Serial:
        said = ""
        while True:
            self._gate.sleep(_RETRY_SECONDS)
            try:
                port = self._open()
            except _FAILURES as error:
                if Path(self._path).exists() and str(error) != said:
                    said = str(error)
                    self._warn(f"Cannot open the serial port {self._path} yet: {error}")
            else:
                self._warn(f"The serial port {self._path} is back.")
                return port


def _present_baud(path: str) -> int:
    descriptor = os.open(path, os.O_RDONLY | os.O_NOCTTY | os.O_NONBLOCK)
    try:
        code = termios.tcgetattr(descriptor)[5]
        if sys.platform != "linux":
            return int(code) or _USUAL_BAUD  # outside Linux, the code is the speed
        if code == serialposix.BOTHER:  # a speed that has no code, such as 14400
            settings = array("i", [0] * 64)
            fcntl.ioctl(descriptor, serialposix.TCGETS2, settings)
            return settings[_OUTPUT_SPEED] or _USUAL_BAUD
    finally:
        os.close(descriptor)
    rates = (rate for rate in serial.Serial.BAUDRATES if getattr(termios, f"B{rate}", 0) == code)
    return next(rates, _USUAL_BAUD)
