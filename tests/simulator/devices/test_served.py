"""pysunspec2, which shares no code with us, scans and steers the simulated devices."""

import asyncio
import contextlib

import pytest
from pytest import approx
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP

from protocol.errors import FeederflexError
from protocol.sunspec import POINTS
from simulator.devices import Battery, Inverter, Meter, SunSpecBank, serve, serve_banks


@contextlib.asynccontextmanager
async def scanned(bank):
    async with serve_banks({1: bank}) as port:
        client = SunSpecModbusClientDeviceTCP(slave_id=1, ipaddr="127.0.0.1", ipport=port)
        await asyncio.to_thread(client.scan)
        yield {model.model_id: model for model in client.model_list}
        client.close()


async def write(model, **values):
    for name, value in values.items():
        model.points[name].cvalue = value
    await asyncio.to_thread(model.write)


@pytest.mark.parametrize(
    ("device", "model", "var", "volts"),
    [
        (Inverter("pv", 200), 103, "VAr", "PhVphA"),
        (Inverter("pv", 200), 113, "VAr", "PhVphA"),
        (Inverter("pv", 200, controls="704"), 701, "Var", "LNV"),
        (Battery("store", 200, 400, 0.9), 701, "Var", "LNV"),
        (Battery("store", 200, 400, 0.9, controls="124"), 103, "VAr", "PhVphA"),
        (Meter("meter"), 203, "VAR", "PhVphA"),
        (Meter("meter"), 213, "VAR", "PhVphA"),
    ],
)
async def test_it_reads_what_the_plant_set_and_nothing_made_up(device, model, var, volts):
    device.p_kw, device.q_kvar, device.v_pu = 123.45, -20.0, 1.04
    async with scanned(SunSpecBank(device, model=model)) as models:
        values = [models[model].points[name].cvalue for name in ("W", var, volts)]
        assert values == approx([123_450, -20_000, 239.2])
        assert models.pop(1).SN.value == device.name
    for number, found in models.items():
        for name, point in found.points.items():
            if name not in (*POINTS[number], "ID", "L", "Pad") and not name.endswith("_SF"):
                assert not point.value, (number, name)


async def test_model_123_honours_flags_scale_factors_and_timers():
    inverter = Inverter("pv", 200)
    async with scanned(SunSpecBank(inverter)) as models:
        assert models[120].WRtg.cvalue == 200_000
        await write(models[123], WMaxLimPct=40.25, VArMaxPct=-10, VArPct_Mod=2)
        inverter.advance(150, 5)
        assert (inverter.p_kw, inverter.q_kvar) == (150, 0)
        await write(models[123], WMaxLimPct_RvrtTms=10, WMaxLim_Ena=1, VArPct_Ena=1)
        inverter.advance(150, 5)
        assert (inverter.p_kw, inverter.q_kvar) == approx((80.5, -20))
        inverter.advance(150, 5)
        await asyncio.to_thread(models[123].read)
        assert (inverter.p_kw, models[123].WMaxLim_Ena.value) == (150, 0)


async def test_model_704_reverts_to_its_revert_value():
    inverter = Inverter("pv", 200, controls="704")
    async with scanned(SunSpecBank(inverter)) as models:
        await write(models[704], WMaxLimPct=60, WMaxLimPctRvrt=25, WMaxLimPctEnaRvrt=1)
        await write(models[704], WMaxLimPctRvrtTms=10, WMaxLimPctEna=1)
        await write(models[704], VarSetMod=4, VarSet=-7000, VarSetEna=1)
        inverter.advance(150, 5)
        assert (inverter.p_kw, inverter.q_kvar) == approx((120, -7))
        inverter.advance(150, 5)
        await asyncio.to_thread(models[704].read)
        assert (inverter.p_kw, models[704].WMaxLimPct.cvalue) == approx((50, 25))


async def test_without_a_sensor_no_register_depends_on_the_sun():
    inverter = Inverter("pv", 200, sensor=False)
    inverter.p_control.set(50, True, 0, None)
    bank, images = SunSpecBank(inverter), []
    for sun_kw in (100, 180):
        inverter.advance(sun_kw, 5)
        images.append(bank.read(40000, len(bank.words)))
    assert images[0] == images[1] is not None
    assert inverter.reading().available_kw is None


async def test_a_port_in_use_is_named():
    async with serve(Meter("one")) as port:
        with pytest.raises(FeederflexError, match=str(port)):
            async with serve(Meter("two"), port=port):
                pass
