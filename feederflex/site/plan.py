"""What a new site consists of: its brokers, its gateways and each device's address."""

import itertools
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from controller.grid.devices import slug
from controller.grid.from_opendss import Script
from controller.grid.network import Grid, load_grid
from controller.settings.network import Changes
from controller.settings.scada import ScadaPoint, ScadaSettings, Unit
from edge.settings import DeviceSettings, parse_address
from protocol.errors import InputError
from protocol.topics import checked_name
from runtime.broker import Address, BrokerSettings, is_loopback
from runtime.embedded_broker import LOOPBACK
from simulator.inputs.profiles import synthetic_day
from simulator.inputs.scenario import REAL_MONEY
from simulator.inputs.trial import Trial

BENCH = "bench"
FIRST_MODBUS_PORT = 15020  # above the usual services, and below the ports given to clients


@dataclass(frozen=True)
class Plan:
    feeder: str
    grid: Grid
    network_files: dict[str, Path]  # by their place in the site, the main one first
    changes: Changes
    brokers: list[Address]
    gateways: dict[str, list[DeviceSettings]]
    ports: dict[str, int]  # of the simulated devices
    real: list[DeviceSettings]
    ca_site: Path | None  # another site, whose authority this one shares
    scada: ScadaSettings | None = None

    @property
    def tls(self) -> bool:
        return self.brokers[0].tls

    @property
    def network(self) -> str:
        """What the settings call it."""
        return next(iter(self.network_files), self.grid.name)


def plan_site(
    network: Path | str,
    changes: Changes | None = None,
    *,
    feeder: str | None = None,
    brokers: Sequence[str] = (),
    tls: bool = False,
    ca_site: Path | None = None,
    gateway_per_device: bool = False,
    real: Sequence[str] = (),
    scada: str | None = None,
    modbus_port: int = FIRST_MODBUS_PORT,
) -> Plan:
    """The arguments are the flags of `feederflex init`."""
    addresses = [_broker(text, tls or ca_site is not None) for text in brokers or [LOOPBACK]]
    grid = load_grid(network, changes)
    path = Path(network)
    feeder = checked_name(feeder or slug(path.stem) or "feeder", "--feeder")
    outside = _real_addresses(real, grid)
    ports = {
        device.name: port
        for port, device in enumerate(grid.devices, modbus_port)
        if device.name not in outside
    }
    if modbus_port + len(grid.devices) > 65536:
        raise InputError(f"{len(grid.devices)} ports do not fit above --modbus-port. Lower it.")
    devices = Trial(grid, synthetic_day(cloudy=False), scenario=REAL_MONEY).device_settings(
        [outside.get(each.name) or f"{LOOPBACK}:{ports[each.name]}" for each in grid.devices]
    )

    shared = BENCH
    while shared in outside:
        shared += "-rest"
    gateways: dict[str, list[DeviceSettings]] = {}
    for device in devices:
        own = gateway_per_device or device.name in outside
        gateways.setdefault(device.name if own else shared, []).append(device)
    return Plan(
        feeder=feeder,
        grid=grid,
        network_files=_network_files(path, grid) if path.is_file() else {},
        changes=changes or Changes(),
        brokers=addresses,
        gateways=gateways,
        ports=ports,
        real=[device for device in devices if device.name in outside],
        ca_site=ca_site,
        scada=None if scada is None else _scada(scada, grid),
    )


def _network_files(path: Path, grid: Grid) -> dict[str, Path]:
    """An OpenDSS circuit is many files, which keep their places among each other."""
    if not isinstance(grid.net, Script):
        return {f"network{path.suffix.lower()}": path}
    files = [Path(os.path.normpath(each.absolute())) for each in grid.net.files]
    root = os.path.commonpath([each.parent for each in files])
    return {f"network/{each.relative_to(root)}": each for each in files}


def _scada(address: str, grid: Grid) -> ScadaSettings:
    """A table with all that the network has, at addresses that a real station's will replace."""
    units: tuple[Unit, ...] = ("MW", "Mvar", "kV")
    meters = [(meter.name, unit) for meter in grid.meters for unit in units]
    changers, number = grid.model.tap_changers, itertools.count(1)
    points = (
        *(ScadaPoint(address=next(number), meter=name, unit=unit) for name, unit in meters),
        *(
            ScadaPoint(address=next(number), tap=each.name, command=next(number))
            for each in changers
        ),
        *(ScadaPoint(address=next(number), switch=name) for name in grid.contents.switches),
    )
    try:
        return ScadaSettings(address=address, points=points)
    except ValueError as error:
        raise InputError(f"--scada: {error}.") from None


def _broker(text: str, tls: bool) -> Address:
    try:
        url = f"{'mqtts' if tls else 'mqtt'}://{text}"
        (address,) = BrokerSettings(urls=(url,), allow_plaintext=True).addresses()
        if not re.fullmatch(r"[A-Za-z0-9.:\[\]_-]+", text):
            raise ValueError(text)
    except ValueError:
        raise InputError("--broker is not an address. Write HOST or HOST:PORT.") from None
    if not (tls or is_loopback(address.host)):
        raise InputError(
            f"--broker {address} is beyond this machine, where plain MQTT can be forged. Add --tls."
        )
    return address


def _real_addresses(pairs: Sequence[str], grid: Grid) -> dict[str, str]:
    inverters = [device.name for device in grid.inverters]
    addresses: dict[str, str] = {}
    for pair in pairs:
        name, _, address = pair.partition("=")
        if name not in inverters or not address:
            raise InputError(
                f"--real is {pair!r}. Write an inverter of {grid.name} and its address, "
                f"like {inverters[0]}=192.0.2.10:502."
            )
        if name in addresses or address in addresses.values():
            raise InputError(f"--real {pair} repeats a name or an address. Give each once.")
        try:
            parse_address(address)
        except ValueError as error:
            raise InputError(f"--real {name}: {error}.") from None
        addresses[name] = address
    return addresses
