"""Simulated inverters, batteries and meters, and the Modbus servers in front of them."""

from simulator.devices.physics import Battery, Device, Inverter, Meter

__all__ = ["Battery", "Device", "Inverter", "Meter"]
