"""Modbus over TCP or a serial line: one request at a time, each with a deadline."""

import asyncio
import time
from collections.abc import Awaitable, Callable, Sequence
from functools import partial
from typing import NamedTuple

from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient, ModbusBaseClient
from pymodbus.exceptions import ConnectionException, ModbusException
from pymodbus.pdu import ModbusPDU

from edge.settings import DeviceSettings, parse_address
from protocol.errors import FeederflexError
from protocol.sunspec import INPUT_TABLE

DEVICE_FAILURE = 4
_TRY_LATER = {5: "is busy", 6: "is busy", 10: "has no such unit", 11: "has no such unit"}
_CLOSED = "it closed the connection. It may serve only one client"
_FRAME_GAP_BITS = 39  # RTU frames are 3.5 characters apart


class DeviceError(FeederflexError):
    """A device did not answer, or not sensibly."""


class Silent(DeviceError):
    """A device took the request and gave no answer in time."""


class Refused(DeviceError):
    """A device answered with a Modbus exception."""

    def __init__(self, code: int) -> None:
        super().__init__(f"it refuses the request with Modbus exception {code}")
        self.code = code


class Timing(NamedTuple):
    timeout_s: float = 3.0
    pause_s: float = 0.0  # between requests
    connect_pause_s: float = 0.0


class Bus:
    """One socket or serial port. It opens on demand, and after a failure opens again."""

    def __init__(self, settings: DeviceSettings) -> None:
        self._settings = settings
        self._endpoint = parse_address(settings.address)
        self._gap_s = 0.0 if self._endpoint else _FRAME_GAP_BITS / settings.baud
        self._client: ModbusBaseClient | None = None
        self._lock = asyncio.Lock()
        self._idle_since_s = 0.0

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
            raise Silent(f"no answer within {timing.timeout_s:g} s") from None
        finally:
            client.ctx.trace_connect = client.ctx.dummy_trace_connect

    async def _open(self, timing: Timing) -> ModbusBaseClient:
        self.close()
        settings = self._settings
        if self._endpoint:
            host, port = self._endpoint
            self._client = AsyncModbusTcpClient(
                host, port=port, timeout=timing.timeout_s, retries=0, reconnect_delay=0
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
        try:
            connected = await client.connect()
        except Exception:  # pyserial lets through what termios and its own checks raise.
            connected = False
        if not connected:
            raise DeviceError("no connection" if self._endpoint else "the port cannot be opened")
        await asyncio.sleep(timing.connect_pause_s)
        return client


class Unit:
    """One device on a bus."""

    def __init__(self, bus: Bus, unit_id: int) -> None:
        self.bus = bus
        self.timing = Timing()
        self.writes = 0
        self._id = unit_id

    async def read(self, address: int, count: int) -> list[int]:
        def send(client: ModbusBaseClient) -> Awaitable[ModbusPDU]:
            if address < INPUT_TABLE:
                return client.read_holding_registers(address, count=count, device_id=self._id)
            start = address - INPUT_TABLE
            return client.read_input_registers(start, count=count, device_id=self._id)

        words = (await self.bus.request(send, self.timing)).registers
        if len(words) != count:
            raise DeviceError(f"it gave {len(words)} registers when asked for {count}")
        return list(words)

    async def write(self, address: int, words: Sequence[int]) -> None:
        """Function 16."""
        await self.bus.request(
            lambda client: client.write_registers(address, list(words), device_id=self._id),
            self.timing,
        )
        self.writes += 1

    async def write_one(self, address: int, word: int) -> None:
        """Function 6."""
        await self.bus.request(
            lambda client: client.write_register(address, word, device_id=self._id), self.timing
        )
        self.writes += 1


def _abandon(client: ModbusBaseClient, _connected: bool) -> None:
    """pymodbus would wait out its time-out for a reply on a connection that has closed."""
    if not client.ctx.response_future.done():
        client.ctx.response_future.set_exception(DeviceError(_CLOSED))


def _cancels() -> int:
    task = asyncio.current_task()
    return task.cancelling() if task else 0
