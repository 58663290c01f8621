"""Each phase's voltage and power, from the device to the telemetry."""

import pytest
from pytest import approx

from edge.device import Command
from edge.drivers.phases import by_phase
from rigs.gateway import Direct, driven, wired
from simulator.devices import Battery, Inverter, Meter, SunSpecBank

VOLTAGES = (1.03, 0.98, 1.01)


def phases_of(told):
    return [
        getattr(told, f"{quantity}_{phase}_{unit}")
        for quantity, unit in (("v", "pu"), ("p", "kw"), ("q", "kvar"))
        for phase in "abc"
    ]


@pytest.mark.parametrize("count", [1, 2, 3])
@pytest.mark.parametrize("model", [103, 113, 701, 203, 213])
async def test_the_registers_show_what_the_reading_does(model, count):
    metering = model in (203, 213)
    device = Meter("it") if metering else Inverter("it", 12, sensor=False)
    bank = SunSpecBank(device, model=model)
    device.p_kw, device.q_kvar, device.v_pu, device.phase_v_pu = 9, -3, 1.03, VOLTAGES[:count]
    if metering:
        device.phase_kva = (11 - 1j, -4 - 2j, 2 + 0j)[:count] if count > 1 else (9 - 3j,)
    async with driven(bank, kind="meter" if metering else "pv") as driver:
        got, expected = await driver.read(), device.reading()
    assert got.v_pu == approx(1.03) and len(expected.phase_p_kw) == count
    for name in ("phase_v_pu", "phase_p_kw", "phase_q_kvar"):
        assert getattr(got, name) == approx(getattr(expected, name), abs=0.002)


async def test_telemetry_has_the_phases_that_the_device_has(broker):
    inverter = Inverter("pv", 10)
    assert phases_of(Direct(inverter, 8).telemetry) == [None] * 9
    inverter.phase_v_pu = (1.0, 0.99)
    expected = [1, 0.99, None, 4, 4, None, 0, 0, None]
    assert phases_of(Direct(inverter, 8).telemetry) == expected
    async with wired(broker, SunSpecBank(inverter), 8) as rig:
        assert phases_of(rig.telemetry) == approx(expected, abs=0.002)


@pytest.mark.parametrize(
    ("values", "v_pu", "phases"),
    [
        ({"v": 230, "v_b": 0, "v_c": 3.1}, 1, (1,)),
        ({"v": 0, "v_b": 230, "v_c": 0}, 1, (1,)),
        ({"v": 230, "v_b": 0, "v_c": 253}, 1.1, (1, None, 1.1)),
        ({"v": 0, "v_line": 230, "v_line_bc": 253, "v_line_ca": 207}, 1.1, (1, 1.1, 0.9)),
        ({"v_mean": 230, "v_line": 253}, 1, ()),
        ({"v": 0}, 0, ()),
        ({}, None, ()),
    ],
)
def test_no_phase_is_made_up(values, v_pu, phases):
    found = by_phase(values | {"w": 900}, 230)
    assert (found.v_pu, found.phase_v_pu, found.phase_w) == (approx(v_pu), approx(phases), ())


@pytest.mark.parametrize(("phases", "sign"), [((1.0, 0.95, 1.0), 1), ((1.0, 1.045, 1.0), -1)])
def test_the_local_curve_goes_by_the_worst_phase(phases, sign):
    inverter = Inverter("pv", 100)
    inverter.v_pu, inverter.phase_v_pu = max(phases), phases
    assert Direct(inverter, 30).tick(100).q_kvar == approx(sign * 44, abs=0.5)


@pytest.mark.parametrize("share", [0, 0.44])
@pytest.mark.parametrize("controls", ["123", "704", "solaredge", "124"])
async def test_the_registers_state_the_most_vars(controls, share):
    if controls == "124":
        device, kind = Battery("it", 100, 100, 0.9, controls="124", var_share=share), "battery"
    else:
        device, kind = Inverter("it", 100, controls=controls, var_share=share), "pv"
    async with driven(SunSpecBank(device), kind=kind) as driver:
        await driver.read()
        await driver.write(Command(None, -22))
        found = driver.found.steering.nameplate
    device.advance(50, 5)
    assert found.q_max_kvar * found.controls_q == approx(100 * share)
    assert device.q_kvar == approx(-22 if share else 0)
