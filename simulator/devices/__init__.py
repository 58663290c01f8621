"""Simulated inverters, batteries and meters, and the Modbus servers in front of them."""

from simulator.devices.bank import Bank, Faults
from simulator.devices.physics import Battery, Device, Inverter, Meter
from simulator.devices.server import serve, serve_banks, serve_rtu
from simulator.devices.sunspec import SunSpecBank

__all__ = [
    "Bank",
    "Battery",
    "Device",
    "Faults",
    "Inverter",
    "Meter",
    "SunSpecBank",
    "serve",
    "serve_banks",
    "serve_rtu",
]
