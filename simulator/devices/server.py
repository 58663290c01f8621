"""Modbus servers in front of register banks."""

import asyncio
import contextlib
import time
from collections.abc import AsyncIterator, Mapping
from functools import partial
from typing import Any, cast

from pymodbus.constants import ExcCodes
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from protocol.errors import FeederflexError
from simulator.devices.bank import Bank, Faults
from simulator.devices.physics import Device
from simulator.devices.sunspec import SunSpecBank

WRITE_ONE = 6
_TCP_UNIT_BYTE = 6


@contextlib.asynccontextmanager
async def serve(
    device: Device,
    host: str = "127.0.0.1",
    port: int = 0,
    *,
    unit: int = 1,
    faults: Faults | None = None,
) -> AsyncIterator[int]:
    """Serve a device as SunSpec over TCP for the length of the block. Gives the bound port."""
    async with serve_banks({unit: SunSpecBank(device, faults)}, host, port) as bound:
        yield bound


@contextlib.asynccontextmanager
async def serve_banks(
    banks: Mapping[int, Bank], host: str = "127.0.0.1", port: int = 0
) -> AsyncIterator[int]:
    """Serve several units on one TCP port."""
    server = _TcpServer(banks, host, port)
    if not await server.listen():
        raise FeederflexError(f"Cannot serve Modbus on {host}:{port}. Is the port in use?")
    try:
        yield cast(asyncio.Server, server.transport).sockets[0].getsockname()[1]
    finally:
        server.close()


@contextlib.asynccontextmanager
async def serve_rtu(banks: Mapping[int, Bank], path: str, baud: int = 9600) -> AsyncIterator[None]:
    """Serve several units on a serial line, where one that is absent says nothing."""

    def mute(sending: bool, frame: bytes) -> bytes:
        return b"" if sending and banks[frame[0]].faults.silent else frame

    server = ModbusSerialServer(
        _units(banks), port=path, baudrate=baud, ignore_missing_devices=True, trace_packet=mute
    )
    if not await server.listen():
        raise FeederflexError(f"Cannot serve Modbus on {path}. Check the path and its rights.")
    try:
        yield
    finally:
        server.close()


class _TcpServer(ModbusTcpServer):
    def __init__(self, banks: Mapping[int, Bank], host: str, port: int) -> None:
        super().__init__(_units(banks), address=(host, port))
        self._banks = banks

    def callback_new_connection(self) -> Any:
        handler = super().callback_new_connection()  # type: ignore[no-untyped-call]
        handler.trace_packet = partial(self._mute, time.monotonic())
        if self.active_connections and any(
            bank.faults.single_connection for bank in self._banks.values()
        ):
            handler.trace_connect = lambda _: handler.close()
        return handler

    def _mute(self, connected_s: float, sending: bool, frame: bytes) -> bytes:
        bank = self._banks.get(frame[_TCP_UNIT_BYTE]) if sending else None
        if bank and (bank.faults.silent or time.monotonic() - connected_s < bank.faults.shy_s):
            return b""
        return frame


def _units(banks: Mapping[int, Bank]) -> list[SimDevice]:
    return [
        SimDevice(
            unit,
            simdata=[
                SimData(bank.cells.start, values=[0] * len(bank.cells), datatype=DataType.REGISTERS)
            ],
            action=partial(_answer, bank),
        )
        for unit, bank in banks.items()
    ]


async def _answer(
    bank: Bank,
    function: int,
    start: int,
    address: int,
    count: int,
    registers: list[int],
    values: list[int] | list[bool] | None,
) -> ExcCodes | None:
    """pymodbus calls this before it touches its own copy of the registers."""
    faults = bank.faults
    if faults.silent or (function == WRITE_ONE and values is None):  # The latter is its echo.
        return None
    if faults.delay_s:
        await asyncio.sleep(faults.delay_s)
    if bank.failing:
        return ExcCodes.DEVICE_FAILURE
    if function in faults.refused_functions:
        return ExcCodes.ILLEGAL_FUNCTION
    if values is not None:
        return None if bank.write(address, values) else ExcCodes.ILLEGAL_ADDRESS
    words = bank.read(address, count)
    if words is None:
        return ExcCodes.ILLEGAL_ADDRESS
    registers[address - start : address - start + count] = words
    return None
