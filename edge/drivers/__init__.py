"""Inverters, batteries and meters over Modbus.

`discovery` turns a device's SunSpec models and its `profile` into one register map. `sensing`
reads by that map, `steering` writes by it, and `driver` keeps both going through faults.
"""

from edge.drivers.bus import Bus, DeviceError
from edge.drivers.driver import Driver, watch

__all__ = ["Bus", "DeviceError", "Driver", "watch"]
