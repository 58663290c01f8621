"""The gateway's settings file."""

from collections import Counter
from pathlib import Path
from typing import Annotated, Literal, NamedTuple
from urllib.parse import urlsplit

from msgspec import Meta
from msgspec.structs import replace

from protocol.messages import Period
from protocol.owner import Cost
from protocol.topics import CONTROLLER, Name
from runtime.broker import BrokerSettings
from runtime.settings import NonNegative, Port, Positive, Section, ServiceSettings, Share

MODBUS_PORT = 502
FEWEST_DAILY_WRITES = 10

Sign = Literal[1, -1]
DeviceKind = Literal["pv", "battery", "meter", "hybrid"]
ControlName = Literal["limit", "target", "vars"]
DailyWrites = Annotated[int, Meta(ge=FEWEST_DAILY_WRITES)]


class Endpoint(NamedTuple):
    host: str
    port: int


def parse_address(address: str) -> Endpoint | None:
    """The TCP endpoint in an address, or None if it is the path of a serial port."""
    if address.startswith("/"):
        return None
    try:
        parts = urlsplit(f"//{address}")
        if parts.hostname and parts.netloc == address and parts.port != 0:
            parts.hostname.encode("idna")  # The resolver would raise on a name that fails this.
            return Endpoint(parts.hostname, parts.port or MODBUS_PORT)
    except ValueError:
        pass
    raise ValueError(
        f"{address!r} is not an address. Write HOST:PORT, or a serial port such as /dev/ttyUSB0"
    )


class CostSettings(Section, frozen=True, kw_only=True):
    """The owner's cost, in currency per hour with powers in MW. It never leaves the gateway."""

    a: Positive = 3.0  # times the square of curtailment, or of a battery's power
    b: Positive = 1.0  # times the square of reactive power
    c: NonNegative = 0.0  # PV: for each MWh curtailed
    energy_value: float = 0.0  # battery: what a stored MWh is worth; at 0 the controller says
    wear: NonNegative = 0.0  # battery: for each MWh in or out
    step_p: Positive | None = None  # without it 1/2a, which lands on the best response at once
    step_q: Positive | None = None

    def __post_init__(self) -> None:
        for step, weight, key in ((self.step_p, self.a, "step_p"), (self.step_q, self.b, "step_q")):
            if step is not None and step * weight >= 1.0:
                raise ValueError(f"`{key}` is too long to converge. Keep it under {1 / weight:g}")

    def for_kind(
        self, kind: DeviceKind, *, serves_home: bool = False, stored_value: float | None = None
    ) -> Cost:
        """A battery that serves a home charges beyond that only for a price."""
        value = self.energy_value or stored_value or 0.0
        battery_down = self.wear - (min(value, 0.0) if serves_home else value)
        return Cost(
            a=self.a,
            b=self.b,
            c_down=battery_down if kind == "battery" else self.c,
            c_up=self.wear + value if kind in ("battery", "hybrid") else 0.0,
            step_p=self.step_p or 0.5 / self.a,
            step_q=self.step_q or 0.5 / self.b,
        )


class DeviceSettings(Section, frozen=True, kw_only=True):
    """One `[[devices]]` table."""

    name: Name
    kind: DeviceKind = "pv"

    # How to reach it.
    address: str
    unit: Annotated[int, Meta(ge=0, le=255)] = 1
    baud: Annotated[int, Meta(ge=300, le=4_000_000)] = 9600
    parity: Literal["N", "E", "O"] = "N"
    stop_bits: Literal[1, 2] = 1
    framing: Literal["tcp", "rtu"] = "tcp"  # at HOST:PORT; a serial converter passes RTU through
    echo: bool = False  # the adapter sends each RTU request back before the reply
    share_connection: bool = False  # with others at this address; a serial port is always shared
    base: Port | None = None  # of the SunSpec marker, counted from 0

    # Its dialect. Without a profile, one is chosen by the maker's name. The rest override it.
    profile: str | None = None
    profile_file: Path | None = None
    timeout_s: Positive | None = None
    var_read_sign: Sign | None = None
    var_write_sign: Sign | None = None
    meter_sign: Sign | None = None
    daily_writes: DailyWrites | None = None
    trust: tuple[ControlName, ...] = ()  # controls to use although `commission` has not passed them

    # The site.
    nominal_v: Positive = 230.0  # phase to neutral
    v_min_pu: Annotated[float, Meta(ge=0.8, le=1.0)] = 0.95
    v_max_pu: Annotated[float, Meta(ge=1.0, le=1.2)] = 1.045
    cap_kw: NonNegative | None = None  # no limit or target is ever set above it
    rating_kw: Positive | None = None  # for a device that states none, or a wrong one
    array_kw: Positive | None = None  # output at 1000 W/m², for a sensor; the rating by default
    battery_kw: Positive | None = None  # its most power either way, if it states none
    capacity_kwh: Positive | None = None  # likewise
    soc_min: Share = 0.05
    soc_max: Share = 0.95
    cost: CostSettings = CostSettings()

    # Without the gateway.
    unattended: Literal["limit", "hold", "release"] = "limit"
    safe_kw: NonNegative | None = None  # that limit; half of the rating by default
    unattended_cap_kw: NonNegative | None = None  # by default its part of a home's export limit
    revert_s: Annotated[float, Meta(ge=1, le=28_800)] = 120.0

    deadband: Annotated[float, Meta(ge=0, le=0.1)] = 0.002  # as a share of the rating

    def __post_init__(self) -> None:
        parse_address(self.address)
        if self.profile and self.profile_file:
            raise ValueError("Give `profile` or `profile_file`, not both")
        if self.echo and not self.speaks_rtu:
            raise ValueError('Only RTU is echoed. Remove `echo`, or set `framing = "rtu"`')
        if self.v_max_pu - self.v_min_pu < 0.02:
            raise ValueError("Set `v_max_pu` at least 0.02 above `v_min_pu`")
        if self.soc_min >= self.soc_max:
            raise ValueError("Set `soc_min` below `soc_max`")

    @property
    def shares_bus(self) -> bool:
        return self.share_connection or self.speaks_rtu

    @property
    def speaks_rtu(self) -> bool:
        return self.framing == "rtu" or parse_address(self.address) is None


class HomeSettings(Section, frozen=True, kw_only=True):
    """The connection point that all of the gateway's devices stand behind."""

    meter: Name  # the one of the `devices` that measures it
    export_limit_kw: NonNegative | None = None


class GatewaySettings(ServiceSettings, frozen=True, kw_only=True):
    """One gateway: its place in the topic tree, its broker and its devices."""

    feeder: Name
    gateway: Name
    tick_s: Period = 5.0
    broker: BrokerSettings = BrokerSettings()
    devices: tuple[DeviceSettings, ...]
    home: HomeSettings | None = None
    state_dir: Path | None = None  # of the devices' journals

    def __post_init__(self) -> None:
        if self.gateway == CONTROLLER:
            raise ValueError(f"`gateway` may not be {CONTROLLER!r}. Choose another name")
        if not self.devices:
            raise ValueError("There are no `devices`. Add a [[devices]] table")
        for name, count in Counter(device.name for device in self.devices).items():
            if count > 1:
                raise ValueError(f"{count} `devices` have the name {name!r}. Rename one")
        meters = [device.name for device in self.devices if device.kind == "meter"]
        if self.home and self.home.meter not in meters:
            raise ValueError(
                f"`home.meter` is {self.home.meter!r}. Name one of the `devices` that has "
                '`kind = "meter"`'
            )
        steered: dict[tuple[str, int, int | None, str], str] = {}
        lines: dict[str, tuple[object, ...]] = {}
        for device in self.devices:
            place = (device.address, device.unit, device.base)
            parts = {"hybrid": ("pv", "battery"), "meter": ()}.get(device.kind, (device.kind,))
            twins = {steered.setdefault((*place, part), device.name) for part in parts}
            for twin in twins - {device.name}:
                raise ValueError(
                    f"`devices` {twin!r} and {device.name!r} have one `address` and `unit`. "
                    "Correct one of them"
                )
            line = (device.baud, device.parity, device.stop_bits, device.framing, device.echo)
            if lines.setdefault(device.address, line) != line:
                raise ValueError(
                    f"The `devices` on {device.address} differ in `baud`, `parity`, "
                    "`stop_bits`, `framing` or `echo`. Give them the same"
                )

    def placed_devices(self) -> tuple[DeviceSettings, ...]:
        """The devices, each with its part of the export limit for when nobody reads the meter."""
        limit_kw = self.home.export_limit_kw if self.home else None
        if limit_kw is None:
            return self.devices
        sunny = [device for device in self.devices if device.kind in ("pv", "hybrid")]
        sharing = sunny or [device for device in self.devices if device.kind == "battery"]
        return tuple(
            replace(device, unattended_cap_kw=limit_kw / len(sharing) if device in sharing else 0.0)
            if device.unattended_cap_kw is None
            else device
            for device in self.devices
        )
