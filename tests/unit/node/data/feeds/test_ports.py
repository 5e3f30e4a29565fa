"""A serial port's settings."""

import fcntl
import sys
from array import array

import pytest
import serial

from support.feeds import Instrument, Reader, lines


@pytest.mark.skipif(sys.platform != "linux", reason="reads the speed as Linux keeps it")
@pytest.mark.parametrize("baud", [14400, 19200, 250000])
def test_without_baud_a_port_keeps_its_speed(tmp_path, baud):
    instrument, settings = Instrument(tmp_path / "tty"), array("i", [0] * 64)
    serial.Serial(str(instrument.path), baud).close()
    reader = Reader(instrument.path)
    reader.start()
    instrument.write(lines([1, 2]))
    reader.expect([1, 2])
    fcntl.ioctl(instrument.near, serial.serialposix.TCGETS2, settings)
    reader.stop()
    instrument.unplug()
    assert list(settings[9:11]) == [baud, baud]
