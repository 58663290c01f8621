"""Modbus over TCP or a serial line: one request at a time, each with a deadline."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import NamedTuple

from pymodbus import FramerType
from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient, ModbusBaseClient
from pymodbus.exceptions import ConnectionException, ModbusException
from pymodbus.pdu import ModbusPDU

from edge.settings import DeviceSettings, parse_address
from protocol.errors import FeederflexError
from protocol.sunspec import INPUT_TABLE, UNIT_STRIDE

DEVICE_FAILURE = 4
_TRY_LATER = {
    5: "is busy",
    6: "is busy",
    10: "has no way to that unit: `unit` is wrong, or its line is down",
    11: "got no answer from that unit: `unit` is wrong, or the device is asleep",
}
_REFUSALS = {0x80: ", which asks for a log-in. Connect through its dongle or its serial port"}
_CLOSED = "it closed the connection. It may serve only one client"
_FRAME_GAP_BITS = 39  # RTU frames are 3.5 characters apart


class DeviceError(FeederflexError):
    """A device did not answer, or not sensibly."""


class Unreachable(DeviceError):
    """There is no connection to a device."""


class Silent(DeviceError):
    """A device took the request and gave no answer in time."""


class Mismatched(DeviceError):
    """Something came back, and it was not the answer."""


class Refused(DeviceError):
    """A device answered with a Modbus exception."""

    def __init__(self, code: int) -> None:
        super().__init__(
            f"it refuses the request with Modbus exception {code}{_REFUSALS.get(code, '')}"
        )
        self.code = code


class Timing(NamedTuple):
    timeout_s: float = 3.0
    pause_s: float = 0.0  # between requests
    connect_pause_s: float = 0.0


class Bus:
    """One socket or serial port. It opens on demand, and after a failure opens again."""

    def __init__(self, settings: DeviceSettings) -> None:
        self.numberless = settings.speaks_rtu
        """Whether replies carry no number that ties them to their request."""
        self._settings = settings
        self._endpoint = parse_address(settings.address)
        self._gap_s = 0.0 if self._endpoint else _FRAME_GAP_BITS / settings.baud
        self._client: ModbusBaseClient | None = None
        self._lock = asyncio.Lock()
        self._idle_since_s = 0.0
        self._sent = self._heard = b""

    def close(self) -> None:
        if self._client is not None:
            self._client.close()
            self._client = None

    async def request(
        self, send: Callable[[ModbusBaseClient], Awaitable[ModbusPDU]], timing: Timing
    ) -> ModbusPDU:
        async with self._lock:
            cancels = _cancels()
            try:
                reply = await self._exchange(send, timing)
            finally:
                self._idle_since_s = time.monotonic()
                if _cancels() > cancels:  # pymodbus uses `wait_for`, which can swallow these.
                    self.close()
                    raise asyncio.CancelledError
        if not reply.isError():
            return reply
        if reason := _TRY_LATER.get(reply.exception_code):
            raise DeviceError(f"it {reason} (Modbus exception {reply.exception_code})")
        raise Refused(reply.exception_code)

    async def _exchange(
        self, send: Callable[[ModbusBaseClient], Awaitable[ModbusPDU]], timing: Timing
    ) -> ModbusPDU:
        client = self._client
        if client is None or not client.connected:
            client = await self._open(timing)
        pause_s = self._idle_since_s + max(timing.pause_s, self._gap_s) - time.monotonic()
        if pause_s > 0.0:
            await asyncio.sleep(pause_s)
        client.ctx.comm_params.timeout_connect = timing.timeout_s  # It bounds replies too.
        client.ctx.trace_connect = partial(_abandon, client)
        try:
            return await send(client)
        except ConnectionException:
            raise DeviceError(_CLOSED) from None
        except (ModbusException, OSError):
            self.close()  # Many devices serve one connection, and a late reply must find none.
            if self._heard:
                raise self.mismatch() from None
            raise Silent(f"no answer within {timing.timeout_s:g} s") from None
        finally:
            client.ctx.trace_connect = client.ctx.dummy_trace_connect

    def mismatch(self) -> Mismatched:
        if self.numberless and self._heard.startswith(self._sent):
            cause = "the line echoes them. Set `echo = true`"
        else:
            cause = "they are garbled, or meant for another. Check `framing`, and for other clients"
        return Mismatched(f"its replies do not match the requests: {cause}")

    def _trace(self, sending: bool, frame: bytes) -> bytes:
        if sending:
            self._sent, self._heard = frame, b""
        elif not self._heard.startswith(self._sent):
            self._heard = frame
        return frame

    async def _open(self, timing: Timing) -> ModbusBaseClient:
        self.close()
        settings = self._settings
        if self._endpoint:
            host, port = self._endpoint
            self._client = AsyncModbusTcpClient(
                host,
                port=port,
                framer=FramerType.RTU if self.numberless else FramerType.SOCKET,
                timeout=timing.timeout_s,
                retries=0,
                reconnect_delay=0,
            )
        else:
            self._client = AsyncModbusSerialClient(
                settings.address,
                baudrate=settings.baud,
                parity=settings.parity,
                stopbits=settings.stop_bits,
                timeout=timing.timeout_s,
                retries=0,
                reconnect_delay=0,
            )
        client = self._client
        client.ctx.trace_packet = self._trace
        client.ctx.comm_params.handle_local_echo = settings.echo
        try:
            connected = await client.connect()
        except Exception:  # pyserial lets through what termios and its own checks raise.
            connected = False
        if not connected:
            raise Unreachable("no connection" if self._endpoint else "the port cannot be opened")
        await asyncio.sleep(timing.connect_pause_s)
        return client


class Unit:
    """One device on a bus."""

    def __init__(self, bus: Bus, unit_id: int) -> None:
        self.bus = bus
        self.timing = Timing()
        self.writes = 0
        self._id = unit_id

    async def read(self, cell: int, count: int) -> list[int]:
        unit_id, address = self._locate(cell)

        def send(client: ModbusBaseClient) -> Awaitable[ModbusPDU]:
            if address < INPUT_TABLE:
                return client.read_holding_registers(address, count=count, device_id=unit_id)
            start = address - INPUT_TABLE
            return client.read_input_registers(start, count=count, device_id=unit_id)

        words = (await self.bus.request(send, self.timing)).registers
        if len(words) != count:
            self.bus.close()
            raise self.bus.mismatch()
        return list(words)

    async def write(self, cell: int, words: Sequence[int], *, function_6: bool = False) -> None:
        unit_id, address = self._locate(cell)

        def send(client: ModbusBaseClient) -> Awaitable[ModbusPDU]:
            if function_6:
                (word,) = words
                return client.write_register(address, word, device_id=unit_id)
            return client.write_registers(address, list(words), device_id=unit_id)

        reply = await self.bus.request(send, self.timing)
        if reply.address != address and self.bus.numberless:  # It answers an earlier request.
            self.bus.close()
            raise self.bus.mismatch()
        self.writes += 1

    def _locate(self, cell: int) -> tuple[int, int]:
        other, address = divmod(cell, UNIT_STRIDE)
        return other - 1 if other else self._id, address


def _abandon(client: ModbusBaseClient, _connected: bool) -> None:
    """pymodbus would wait out its time-out for a reply on a connection that has closed."""
    if not client.ctx.response_future.done():
        client.ctx.response_future.set_exception(DeviceError(_CLOSED))


def _cancels() -> int:
    task = asyncio.current_task()
    return task.cancelling() if task else 0
