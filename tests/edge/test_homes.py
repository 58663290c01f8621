"""Hybrids, and devices behind a meter at the connection point."""

import random

import pytest
from pytest import approx

from edge.agent import Agent, Home
from edge.gateway import Gateway
from edge.settings import GatewaySettings, HomeSettings
from protocol.messages import State, Telemetry, decode, encode
from rigs.devices import battery, hybrid, inverter
from rigs.gateway import TICK_S, Direct, incentive, settings_for
from runtime.clock import ManualClock
from runtime.process import running
from simulator.devices import Hybrid, Inverter, Meter, SunSpecBank, serve_banks

PRICE_PER_KW = 0.006


def test_a_hybrid_stores_before_it_curtails():
    rig = Direct(hybrid(), 8)
    got = rig.price(3 * PRICE_PER_KW, count=3)
    assert (got.kind, got.p_kw, got.battery_kw, got.available_kw) == (
        "pv",
        approx(5),
        approx(-3),
        8,
    )
    got = rig.price(7 * PRICE_PER_KW, count=3)
    assert (got.p_kw, got.battery_kw) == approx((1, -5), abs=0.05)
    rig.device.battery.soc = 0.95
    got = rig.price(3 * PRICE_PER_KW, count=3)
    assert (got.p_kw, got.battery_kw) == approx((5, 0), abs=0.1)


def test_a_hybrid_discharges_gradually_and_only_within_its_one_rating():
    rig = Direct(hybrid(), 8)
    path = [rig.price(-1).p_kw for _ in range(12)]
    assert (path[1], path[-1], rig.telemetry.battery_kw) == approx((8.5, 10, 2), abs=0.05)
    assert (rig.telemetry.available_kw, rig.telemetry.step_p_kw) == approx((10, 0), abs=0.05)
    got = rig.price(-0.024, 1, count=3)
    assert (got.p_kw, got.q_kvar, got.battery_kw, got.state) == approx(
        (8, -6, 0, State.CONTROLLED), abs=0.03
    )


def test_a_hybrid_charges_from_the_grid_at_night():
    got = Direct(hybrid(), 0).price(3 * PRICE_PER_KW, count=3)
    assert (got.p_kw, got.p_min_kw, got.available_kw) == approx((-3, -5, 0))
    assert decode(encode(got), Telemetry) == got


@pytest.mark.parametrize("sun_kw", [0, 4])
def test_a_hybrid_serves_its_home_while_no_price_asks_for_anything_else(sun_kw):
    rig = Direct(hybrid(load_kw=2), sun_kw)
    store = rig.device.battery
    assert rig.price(count=5).p_kw == 2 and not store.p_control.enabled
    assert rig.price(PRICE_PER_KW, count=20).p_kw == approx(1, abs=0.03)
    assert rig.price().p_kw == approx(2, abs=0.03)
    rig.price(count=3)
    rig.device.load_kw = 3
    assert rig.price(count=2).p_kw == 3 and not store.p_control.enabled
    assert (rig.tick(30).state, rig.telemetry.p_kw) == (State.FALLBACK, 3)


def test_without_prices_a_high_voltage_makes_a_hybrid_store():
    rig = Direct(hybrid(), 8)
    rig.device.v_pu = 1.0425
    got = rig.tick(200)
    assert (got.p_kw, got.battery_kw) == approx((5, -3), abs=0.3)


def test_a_price_that_comes_and_goes_does_not_wear_the_flags():
    rig, takeovers = Direct(hybrid(load_kw=1), 4), 0
    for _ in range(100):
        takeovers += not rig.device.battery.p_control.enabled
        rig.price(PRICE_PER_KW)
        rig.price(count=12)
    assert takeovers <= 5


class House:
    """Agents and their devices behind one meter, with no sockets."""

    def __init__(self, limit_kw, *devices, sun_kw=8.0, load_kw=2.0):
        self.devices, self.sun_kw, self.load_kw = devices, sun_kw, load_kw
        self.home, self.metered, self._now_s = Home(limit_kw), True, 0.0
        settings = GatewaySettings(
            feeder="f",
            gateway="g",
            home=HomeSettings(meter="grid", export_limit_kw=limit_kw),
            devices=(
                *(settings_for(d, 1 + n, name=f"d{n}") for n, d in enumerate(devices)),
                settings_for(Meter("grid")),
            ),
        )
        self.agents = [
            Agent(each, device.nameplate, tick_s=TICK_S, epoch=1, home=self.home)
            for each, device in zip(settings.placed_devices(), devices, strict=False)
        ]

    def run(self, ticks, alpha=0.0):
        """The export after each tick. With no `alpha` there are no prices."""
        exports = []
        for _ in range(ticks):
            self._now_s += TICK_S
            for device in self.devices:
                if isinstance(device, Hybrid):
                    device.load_kw = self.load_kw
                device.advance(self.sun_kw, TICK_S)
            exports.append(sum(device.p_kw for device in self.devices) - self.load_kw)
            self.home.export_kw = exports[-1] if self.metered else None
            for agent, device in zip(self.agents, self.devices, strict=True):
                told, command = agent.report(device.reading(), self._now_s, 0.0)
                answer = (
                    None if alpha is None else agent.respond(incentive(told, alpha), self._now_s)
                )
                for each in filter(None, (command, answer)):
                    device.apply(each)
        return exports


@pytest.mark.parametrize("alpha", [0.0, -1.0, None])
@pytest.mark.parametrize("options", [{}, {"delay_ticks": 2}])
def test_the_export_limit_holds_net_of_the_load_whatever_the_prices(alpha, options):
    house = House(3, inverter(**options))
    assert house.run(120, alpha)[-1] == approx(3, abs=0.03)
    house.load_kw = 0.5
    exports = house.run(20, alpha)
    assert exports[1 + len(options) * 2 :] == approx([3] * (19 - len(options) * 2), abs=0.03)
    house.load_kw = 4
    exports = house.run(120, alpha)
    assert max(exports) <= 3.01 and exports[-1] == approx(3, abs=0.03)


def test_a_price_may_ask_for_less_than_the_limit_allows():
    assert House(3, Inverter("it", 10)).run(5, 5 * PRICE_PER_KW)[-1] == approx(1)


def test_with_its_meter_silent_the_home_is_taken_to_have_no_load():
    house = House(3, inverter())
    house.run(5)
    house.metered = False
    assert house.run(5) == approx([3, 3, 3, 1, 1], abs=0.03)


def test_two_inverters_share_the_limit_without_hunting():
    house = House(4, inverter(), Inverter("it", 5, sensor=False))
    assert house.run(40)[2:] == approx([4] * 38, abs=0.05)


@pytest.mark.parametrize("alpha", [0.0, None])
def test_a_battery_serves_the_home(alpha):
    house = House(None, battery(), sun_kw=0)
    assert house.run(20, alpha)[-1] == approx(0, abs=0.02)
    house.load_kw = -3  # a neighbour's PV, say
    assert house.run(8, alpha)[-1] == approx(0, abs=0.02)
    assert house.run(2, -PRICE_PER_KW)[-1] > 0.9


def test_a_reward_does_not_take_a_battery_past_the_export_limit():
    house = House(1, battery(), sun_kw=0)
    assert house.run(5, -1)[1:] == approx([1] * 4, abs=0.02)
    house.metered, house.load_kw = False, 0.0
    assert house.run(5, -1)[-1] == approx(1, abs=0.02)


def test_under_no_export_the_surplus_goes_into_the_battery_beside_the_pv():
    house = House(0, inverter(), store := battery(), sun_kw=6)
    exports = house.run(400)
    assert max(exports[3:]) < 0.1 and min(exports[300:]) > -0.3
    assert store.p_kw == approx(-4, abs=0.3)


def test_a_hybrid_holds_the_limit_through_changing_sun_and_load():
    house, rng = House(1, hybrid()), random.Random(3)
    for _ in range(30):
        house.sun_kw, house.load_kw = rng.uniform(0, 12), rng.uniform(0, 4)
        assert max(house.run(6, rng.choice([0, 0, -0.05, 0.01]))[1:]) <= 1.03


async def test_a_gateway_holds_the_limit_over_the_wire_and_leaves_it_held(broker):
    pv, store, meter, clock = inverter("704"), battery(), Meter("grid"), ManualClock()
    store.soc, store.name = 0.95, "store"
    banks = {1: SunSpecBank(pv), 2: SunSpecBank(store), 3: SunSpecBank(meter)}

    def settle():
        for device in (pv, store):
            device.advance(9, TICK_S)
        meter.p_kw = pv.p_kw + store.p_kw - 2

    settle()
    async with serve_banks(banks) as port:
        devices = tuple(settings_for(bank.device, port, unit=unit) for unit, bank in banks.items())
        home = HomeSettings(meter="grid", export_limit_kw=1.5)
        settings = GatewaySettings(
            feeder="f", gateway="g", broker=broker, devices=devices, home=home
        )
        gateway = Gateway(settings, clock)
        async with running(gateway.run()):
            for tick in range(1, 9):
                await gateway.reported.reached(3 * tick)
                settle()
                clock.advance(TICK_S)
            assert meter.p_kw == approx(1.5, abs=0.03)
    settle()
    assert (pv.p_kw, store.p_control.enabled) == (approx(1.5, abs=0.01), False)
