"""One feeder's logic, driven with no broker, no clock and no files."""

import copy
from pathlib import Path

import msgspec
import numpy as np
import pytest

from controller.grid.network import build_grid
from controller.realtime.alarms.log import AlarmEvent
from controller.realtime.feeder.feeder import Feeder
from controller.realtime.feeder.outbox import Delivery, Now, Publish
from controller.realtime.feeder.view import FeederView
from controller.realtime.tick import ScadaInputs
from controller.settings import ControllerSettings
from controller.settings.control import ControlSettings
from edge.agent import Agent
from protocol.messages import Incentive, Slot, decode, encode
from rigs.bench import NOON_TS, TARIFFS, flat_bid, ieee37, steps
from rigs.networks import with_tap_controller
from runtime.clock import ManualClock
from simulator.inputs.scenario import Scenario
from simulator.inputs.trial import prepare
from simulator.plant.feeder import Plant
from tests.orders.rig import order


class Loop:
    """A feeder, its agents and a power flow. `tamper` changes telemetry, or drops it with None."""

    def __init__(self, grid=None, control=None, ignoring=(), **scenario):
        self.grid = grid = grid or ieee37()
        self.trial = trial = prepare(grid, steps((9, 0.9, 0.4)), (), Scenario(**scenario))
        self.plant = Plant(grid, trial.scenario.plant, ignoring=frozenset(ignoring))
        settings = trial.device_settings(["simulated"] * len(grid.devices))
        self.agents = [
            Agent(each, device.nameplate, tick_s=5, epoch=1)
            for each, device in zip(settings, self.plant.devices, strict=True)
        ]
        place = {"feeder": "north", "network": Path("unread"), "state_dir": Path("unused")}
        self.feeder = Feeder(
            ControllerSettings(**place, control=control or ControlSettings()), grid
        )
        self.sun, self.scada, self.tamper = 0.9, ScadaInputs(), lambda name, told: encode(told)
        self.now, self.events = Now(0.0, NOON_TS), []

    def run(self, ticks=1):
        for _ in range(ticks):
            self.now = Now(self.now.monotonic_s + 5, self.now.ts + 5)
            self.plant.step(self.sun * self.grid.peak_mw, 0.4, 5.0)
            self._report()
            self.feeder.begin_tick(self.now)
            if self.feeder.lease.holding:
                self.feeder.steer(self.now, self.scada)
            self._deliver()
        return self.feeder.last_tick

    def switch(self, grid):
        self.feeder.switch(*self.feeder.prepare(grid))

    def saved(self, table):
        return dict(zip(*self.feeder.controller.save()[table], strict=True))

    def _report(self):
        for agent, device, at in zip(
            self.agents, self.plant.devices, self.grid.devices, strict=True
        ):
            told, command = agent.report(device.reading(), *self.now[:2])
            if command:
                device.apply(command)
            if payload := self.tamper(at.name, told):
                self.feeder.receive(
                    self.feeder.topics.telemetry(at.name, at.name), payload, self.now
                )

    def _deliver(self):
        topics, outbox = self.feeder.topics, self.feeder.outbox
        index_of = {topics.incentive(d.name, d.name): i for i, d in enumerate(self.grid.inverters)}
        while outbox:
            match wanted := outbox.popleft():
                case AlarmEvent():
                    self.events.append((wanted.what, wanted.alarm.kind))
                case Publish(topics.lease | topics.orders, payload, how) if how != Delivery.HEARD:
                    self.feeder.receive(wanted.topic, payload, self.now)
                case Publish(topic, payload) if topic in index_of:
                    sent, index = decode(payload, Incentive), index_of[topic]
                    if command := self.agents[index].respond(sent, self.now.monotonic_s):
                        self.plant.devices[index].apply(command)


def without_the_first_inverter():
    """Every other device then has another number."""
    net = copy.deepcopy(ieee37().net)
    net.sgen.loc[0, "in_service"] = False
    return build_grid(net)


NETWORKS = pytest.mark.parametrize(
    "network", [lambda: build_grid(ieee37().net), without_the_first_inverter], ids=["same", "other"]
)


def changed(told, **fields):
    return encode(msgspec.structs.replace(told, **fields))


@NETWORKS
def test_a_new_network_leaves_alarms_standing_and_acknowledged(network):
    loop = Loop(ignoring=range(18))
    loop.feeder.publish_slots(flat_bid(0.0), loop.now)
    silent, rubbish = ("pv-7", "substation"), "pv-10"
    loop.tamper = lambda name, told: (
        name not in silent and (b"{" if name == rubbish else encode(told))
    )
    loop.run(3)
    loop.feeder.give(order(device="pv-13", ts=loop.now.ts), loop.now.ts)
    loop.run(10)
    alarms = loop.feeder.alarms
    assert {"overvoltage", "stale", "meter", "malformed", "order_unmet"} <= alarms.texts.keys()
    alarms.acknowledge([alarm.id for alarm in alarms.standing], "ada", loop.now.ts)
    loop.run()
    before, loop.events = {alarm.id: alarm.acknowledged_by for alarm in alarms.standing}, []
    loop.switch(network())
    for _ in range(4):
        loop.run()
        assert {alarm.id: alarm.acknowledged_by for alarm in alarms.standing} == before
    assert not loop.events


@NETWORKS
def test_a_new_network_keeps_the_alarm_for_a_lasting_imbalance(network):
    loop = Loop()
    loop.feeder.publish_slots(flat_bid(3.5), loop.now)
    assert "imbalance" in loop.run(65).alarms
    loop.switch(network())
    assert "imbalance" in loop.run().alarms


@NETWORKS
def test_a_stuck_sensor_stays_set_aside_on_a_new_network(network):
    loop = Loop()
    loop.tamper = lambda name, told: changed(told, v_pu=1.03) if name == "pv-36" else encode(told)
    for loop.sun in np.linspace(0.3, 0.9, 15):
        loop.run()
    assert "pv-36" in loop.run().alarms["voltage_stuck"]
    loop.switch(network())
    assert all("pv-36" in loop.run().alarms["voltage_stuck"] for _ in range(8))


@NETWORKS
def test_costs_and_duals_go_by_name_so_prices_do_not_jump(network):
    loop = Loop(owners=TARIFFS["40 to 160"])
    before = loop.run(60).state
    costs, duals = loop.saved("lookahead.costs"), loop.saved("lookahead.duals")
    assert len({cost["c_down"] for cost in costs.values()}) > 2 and any(duals.values())
    loop.switch(grid := network())
    assert loop.saved("lookahead.costs") == {name: costs[name] for name in grid.inverter_names}
    assert loop.saved("lookahead.duals") == duals
    assert loop.run().state.alpha_max == pytest.approx(before.alpha_max, rel=0.1)


def test_a_shift_against_the_model_stands_until_a_network_explains_it():
    net = copy.deepcopy(ieee37().net)
    net.ext_grid["vm_pu"] -= 0.015
    loop = Loop(lowered := build_grid(net))
    loop.sun = 0.3
    loop.run(30)
    loop.plant = Plant(ieee37(), loop.trial.scenario.plant)
    assert "Was something switched?" in loop.run(4).alarms["model"]
    loop.switch(lowered)
    assert all("model" in loop.run().alarms for _ in range(4))
    loop.switch(ieee37())
    assert "model" not in loop.run().alarms


@pytest.mark.parametrize("switched", [False, True])
def test_a_tap_is_not_sent_back_sooner_for_a_new_network(switched):
    """Voltages come near one limit and then near the other, and break neither."""
    net = with_tap_controller()
    net.controller["in_service"] = False
    net.bus.loc[0, ["min_vm_pu", "max_vm_pu"]] = 0.8, 1.2
    grid = build_grid(net)
    loop = Loop(grid, ControlSettings(taps="command"))

    def near(limit_pu):
        """Readings that bring the nearest voltage to 0.002 pu inside a limit."""
        loop.tamper, loop.scada = lambda name, told: encode(told), ScadaInputs({}, {"main": 0}, [])
        gaps_pu = (limit_pu - loop.run(5).estimate.v_pu)[grid.bus_nodes]
        gap_pu = gaps_pu[np.abs(gaps_pu).argmin()]
        shift_pu = gap_pu - np.copysign(0.002, limit_pu[0] - 1)
        loop.tamper = lambda name, told: changed(told, v_pu=told.v_pu + float(shift_pu))
        loop.run(3)
        loop.scada = ScadaInputs({}, {"main": 0}, ["main"])

    loop.sun = 0.0
    near(grid.v_max_pu)
    (first,) = loop.run().tap_steps.values()
    near(grid.v_min_pu)
    if switched:
        loop.switch(build_grid(grid.net))
    steps_by_tick = [loop.run().tap_steps.get(0, 0) for _ in range(180)]
    assert 165 < steps_by_tick.index(-first) < 180


def test_a_new_bid_replaces_only_the_slots_that_it_overlaps():
    loop = Loop()
    for mw, length_s, starts in ((1, 3600, (0, 3600)), (2, 900, range(0, 3600, 900))):
        starts = [NOON_TS + start_s for start_s in starts]
        slots = [Slot(start_ts=ts, end_ts=ts + length_s, quantity_mw=mw) for ts in starts]
        loop.feeder.publish_slots(slots, loop.now)
        assert loop.run(2).state.reference_kw == 1000 * mw
    for reference_kw in (1000, None):
        loop.now = loop.now._replace(ts=loop.now.ts + 3600)
        assert loop.run().state.reference_kw == reference_kw


def test_an_observer_cannot_change_the_feeder_through_its_view():
    view = FeederView(Loop().feeder, ManualClock(), lambda: True)
    with pytest.raises(TypeError):
        view.alarms["broker"] = "Away."
    with pytest.raises(AttributeError):
        view.slots = flat_bid(1.0)
