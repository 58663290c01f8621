"""One simulated device for each way of being steered, all of 10 kW with a battery of 5 kW."""

from simulator.devices import Battery, Faults, Hybrid, Inverter, SunSpecBank
from simulator.devices.makers import GoodWe, Growatt, Huawei, Solis, Sungrow, Victron

TRUSTED = {"trust": ("limit", "target", "vars")}


def battery(controls="704", **options):
    return Battery("it", 5, 50, 0.9, controls=controls, **options)


def inverter(controls="123", **options):
    return Inverter("it", 10, controls=controls, sensor=False, var_share=0.6, **options)


def hybrid(load_kw=None, **options):
    device = Hybrid("it", 10, battery("124", **options), sensor=False, var_share=0.6)
    device.load_kw = load_kw
    return device


# By profile: how to make one, and what its settings must add.
MAKERS = {
    "huawei": (lambda: Huawei(hybrid()), {}),
    "sungrow-sg": (lambda: Sungrow(inverter()), {}),
    "sungrow-sh": (lambda: Sungrow(hybrid()), {}),
    "goodwe-et": (lambda: GoodWe(hybrid()), {"battery_kw": 5}),
    "solis": (lambda: Solis(inverter()), {"rating_kw": 10}),
    "solis-hybrid": (lambda: Solis(hybrid()), {"rating_kw": 10, "battery_kw": 5}),
    "growatt": (lambda: Growatt(hybrid()), {"battery_kw": 5}),
    "growatt-tlx": (lambda: Growatt(hybrid(), tlx=True), {"battery_kw": 5}),
    "victron": (lambda: Victron(battery()), {"rating_kw": 5}),
}
SUNSPEC = {
    "123": lambda: SunSpecBank(inverter()),
    "704": lambda: SunSpecBank(inverter("704")),
    "fronius": lambda: SunSpecBank(inverter(), Faults(needs_enable=True), maker="Fronius"),
    "kostal": lambda: SunSpecBank(inverter(), Faults(refused_functions={16}), maker="Kostal"),
    "sma": lambda: SunSpecBank(inverter(), Faults(no_timers=True), maker="SMA"),
    "solaredge": lambda: SunSpecBank(inverter("solaredge")),
    "704 battery": lambda: SunSpecBank(battery()),
    "124 battery": lambda: SunSpecBank(battery("124"), Faults(refuses_empty_window=True)),
    "124 battery, function 6": lambda: SunSpecBank(
        battery("124"), Faults(refuses_empty_window=True, refused_functions={16})
    ),
    "124 hybrid": lambda: SunSpecBank(hybrid(), Faults(refuses_empty_window=True)),
}
# Firmware that is steered in another way: its profile, and how to make one.
FIRMWARE = {"solis dispatch": ("solis-hybrid", lambda: Solis(hybrid(), dispatches=True))}
EVERY = [*SUNSPEC, *MAKERS, *FIRMWARE]


def made(name):
    """A bank, and the settings with which all of its controls are on."""
    if name in SUNSPEC:
        return SUNSPEC[name](), {}
    profile, make = FIRMWARE.get(name) or (name, MAKERS[name][0])
    return make(), {"profile": profile, **MAKERS[profile][1], **TRUSTED}


def battery_of(device):
    return device if isinstance(device, Battery) else getattr(device, "battery", None)


WITH_BATTERY = [name for name in EVERY if battery_of(made(name)[0].device)]
