"""KEBA's P30 and P40 with a three-phase car, written from KEBA's Modbus guides (P30 1.07, P40 1.02).

Where a guide leaves something open, the box takes the worse course: it drops a write that comes too soon,
and a P30 stays disabled after a failsafe of 0 A.
"""

import math
import struct

from tests.devices.fixed import FixedDevice

P30, P40 = 314_111, 4_212_111
"""Product types, in register 1016."""
KW_PER_A = 0.69
CAR_MA = 16_000


class Keba(FixedDevice):
    def __init__(self, now, product=P30, *, firmware=10_300, write_gap_s=5, refuses_aloud=True):
        super().__init__(unit255={})
        self.now, self.product, self.firmware = now, product, firmware
        self.write_gap_s, self.refuses_aloud = write_gap_s, refuses_aloud
        self.faults = []
        """Each request that the guide does not allow."""
        self.read_times = []
        self.tenths_of_wh = 10_000_000
        self._written_at = self._counted_at = -math.inf
        self.reboot()

    def reboot(self):
        self.limit_ma, self.enabled, self.failsafe_ma, self.timeout_s = 32_000, True, 6000, 0
        self._heard_at = self.now()

    @property
    def amperes(self):
        if self.timeout_s and self.now() - self._heard_at > self.timeout_s:
            self.limit_ma, self.enabled = self.failsafe_ma, self.failsafe_ma > 0 or self.product == P40
        return min(self.limit_ma, CAR_MA) * self.enabled / 1000

    def _answer(self, unit, request):
        function, address, value = struct.unpack(">BHH", request[:5])
        amperes, self._heard_at = self.amperes, self.now()
        if unit != 255 or function not in (3, 6):
            return bytes([function | 0x80, 1])
        if function == 6:
            return self._write(address, value) or request
        self.read_times.append(self.now())
        if self._counted_at > -math.inf:
            self.tenths_of_wh += amperes * KW_PER_A * (self.now() - self._counted_at) / 0.36
        self._counted_at = self.now()
        shown = {1000: 3 if amperes else 5, 1004: 7, 1016: self.product, 1018: self.firmware}
        shown |= dict.fromkeys((1008, 1010, 1012), amperes * 1000) | {1020: amperes * KW_PER_A * 1e6}
        shown |= {1036: self.tenths_of_wh, 1600: self.failsafe_ma, 1602: self.timeout_s}
        if value != 2 or address not in shown or self.refuses(address, 2):
            return bytes([0x83, 2])
        return struct.pack(">BBI", 3, 4, round(shown[address]))

    def _write(self, address, value):
        zero_or_current = value == 0 or 6000 <= value <= 32_000
        allowed = {5016: zero_or_current, 5018: value == 0 or 5 <= value <= 600}
        allowed |= (
            {5004: zero_or_current}
            if self.product == P40
            else {5004: 6000 <= value <= 63_000, 5014: value < 2}
        )
        if self.refuses(address, 1):
            return bytes([0x86, 2])
        if not allowed.get(address):
            self.faults.append(f"{value} written to {address}")
            return bytes([0x86, 3 if address in allowed else 2]) if self.refuses_aloud else None
        if self.now() - self._written_at < self.write_gap_s:
            self.faults.append(f"{address} written too soon")
            return None
        self._written_at = self.now()
        self.writes.append((address, value))
        setattr(
            self, {5004: "limit_ma", 5014: "enabled", 5016: "failsafe_ma", 5018: "timeout_s"}[address], value
        )
        return None
