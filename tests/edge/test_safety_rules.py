"""The rules that hold for every driver, while any request is refused, lost or answered late."""

import random
from collections import Counter

import pytest

from edge.device import Command, Reversion
from edge.drivers import Driver
from edge.tools.release import put_all_back
from rigs.devices import EVERY, WITH_BATTERY, battery_of, made
from rigs.gateway import Line, Site, settings_for, stationed, units_of
from runtime.clock import ManualClock
from simulator.devices import Battery, serve_banks
from simulator.devices.bank import ILLEGAL_VALUE, Refusal
from simulator.devices.makers import Victron

SLACK_KW = 0.21  # two steps of the coarsest register
COMMANDS = 12


class Crash(BaseException):
    pass


class Story:
    """Random commands to one device. Every request is checked as it reaches the registers."""

    def __init__(self, name, seed, state_dir):
        self.bank, self._settings = made(name)
        self._rng, self._state_dir = random.Random(seed), state_dir
        self._journal = None
        device, battery = self.bank.device, battery_of(self.bank.device)
        self.clock = Site(device)
        self.controls = {"vars": device.q_control}
        if device is not battery:
            self.controls["limit"] = device.p_control
        if battery:
            self.controls["target"] = battery.p_control
        self.before = {unit: dict(bank.words) for unit, bank in units_of(self.bank).items()}
        self.as_found = self.state()
        self._allowed = {name: [kw, kw] for name, kw in self.as_found.items()}
        for bank in units_of(self.bank).values():
            bank.write = self._checked(bank.write)

    def state(self):
        """The set-points that act. No control is full power, or an idle battery."""
        free = {"limit": 10.0, "target": 0.0, "vars": 0.0}
        return {
            name: min(control.value, 10.0) if control.enabled else free[name]
            for name, control in self.controls.items()
        }

    def _checked(self, write):
        def checked(address, words):
            try:
                taken = write(address, words)
            except Refusal:
                pytest.fail(f"{words} at {address} is not a valid state")
            assert taken, f"{words} at {address} is not a whole setting"
            for name, kw in self.state().items():
                low, high = self._allowed[name]
                safe = kw == 0.0 and name != "limit"
                assert safe or low - SLACK_KW <= kw <= high + SLACK_KW, (name, address, words)
            return taken

        return checked

    def allow(self, wanted, settled):
        """After a command that broke off, the old set-point is any on its way."""
        for name, kw in self.state().items():
            ends = [kw, wanted.get(name, kw), *([] if settled else self._allowed[name])]
            self._allowed[name] = [min(ends), max(ends)]

    def trouble(self, chance, crashes=True):
        def mishap(_function):
            if self._rng.random() >= chance:
                return None
            if isinstance(self.bank, Victron):  # Its phases go to zero one after another.
                ends = self._allowed["target"]
                ends[:] = min(ends[0], 0.0), max(ends[1], 0.0)
            if crashes and self._rng.random() < 0.1:
                raise Crash
            return self._rng.choice(["refused", "lost", "late"])

        self.bank.faults.mishaps = mishap

    def driver(self, port=None):
        place = {"unit": getattr(self.bank, "unit", 1), "timeout_s": 0.25, "daily_writes": 48}
        settings = settings_for(self.bank.device, port or 502, **place, **self._settings)
        bus = None if port else Line(settings, self.bank)
        driver = Driver(settings, bus, clock=self.clock, state_dir=self._state_dir)
        if self._state_dir is None:  # The disk is slow, so most stories hand the journal on.
            self._journal = driver.journal = self._journal or driver.journal
        return driver

    def command(self, plate):
        rng = self._rng
        wanted = {"limit": rng.uniform(0.5, 10), "vars": rng.uniform(-2, 2)}
        wanted["target"] = rng.choice([0.0, rng.uniform(-5, 5), rng.uniform(-5, 5)])
        flags = {"keep_alive": rng.random() < 0.3, "rearm": rng.random() < 0.2}
        target = Command(wanted["target"], None, Reversion(120, 0, 0), **flags)
        if isinstance(self.bank.device, Battery):
            target.q_kvar = wanted["vars"]
            return wanted, target
        reversion = Reversion(120, 5, 0) if plate.has_revert_values else None
        return wanted, Command(wanted["limit"], wanted["vars"], reversion, **flags, battery=target)

    async def tell(self, commands, port=None):
        driver, settled = None, True
        for _ in range(commands):
            if driver is None:
                self.trouble(0.0)
                driver = self.driver(port)
                assert await driver.read()
            steering = driver.found.steering
            wanted, command = self.command(steering.nameplate)
            self.allow(wanted, settled)
            self.trouble(self._rng.choice([0.0, 0.1, 0.3]), crashes=port is None)
            try:
                settled = await driver.write(command)
            except Crash:
                driver, settled = None, False
            for name in steering.controls.on if settled else ():
                assert self.state()[name] == pytest.approx(wanted[name], abs=SLACK_KW), name
        if driver:
            driver.close()

        self.allow(self.as_found, settled)
        for chance in (0.2, 0.2, 0.0):  # Putting it back may break off too.
            self.trouble(0.0)
            driver = self.driver(port)
            found = await driver.discover(driver.settings.kind)
            self.trouble(chance, crashes=False)
            try:
                await put_all_back(found)
            except Exception:
                assert chance
            driver.close()
        assert not driver.journal.record.found
        for unit, bank in units_of(self.bank).items():
            assert {cell: bank.words[cell] for cell in bank.written} == {
                cell: self.before[unit][cell] for cell in bank.written
            }
        assert self.state() == self.as_found


@pytest.mark.parametrize("seeds", [range(1), pytest.param(range(1, 25), marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", EVERY)
async def test_every_state_is_on_the_way_and_all_can_be_put_back(name, seeds, tmp_path):
    for seed in seeds:
        await Story(name, seed, tmp_path if seed == 1 else None).tell(COMMANDS)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["124 hybrid", "704 battery", "sungrow-sh", "victron"])
async def test_the_same_holds_with_real_sockets_and_time_outs(name, tmp_path):
    story = Story(name, 1, tmp_path)
    async with serve_banks(units_of(story.bank)) as port:
        await story.tell(6, port)


@pytest.mark.parametrize("mishap", ["refused", "lost"])
@pytest.mark.parametrize("name", WITH_BATTERY)
async def test_a_battery_that_cannot_be_steered_stops_or_is_given_back(name, mishap):
    for failing in range(1, 5):  # This many writes in a row go wrong.
        story = Story(name, 0, None)
        driver, control = story.driver(), story.controls["target"]
        await driver.read()

        def command(kw, hybrid=driver.found.steering.battery):
            part = Command(kw, None, Reversion(120, 0, 0))
            return Command(None, None, battery=part) if hybrid else part

        story.allow({"target": 3}, True)
        assert await driver.write(command(3))
        mishaps = iter([mishap] * failing)
        story.bank.faults.mishaps = lambda function, left=mishaps: (
            next(left, None) if function in (6, 16) else None
        )
        story.allow({"target": -2}, True)
        # It tries the target twice, then zero twice, and then its own mode.
        taken = await driver.write(command(-2))
        assert story.state()["target"] == pytest.approx(-2 if taken else 0, abs=SLACK_KW)
        assert not taken or control.enabled


@pytest.mark.parametrize("name", WITH_BATTERY)
async def test_a_battery_that_cannot_be_read_is_stopped(name):
    bank, settings = made(name)
    async with stationed(bank, **settings) as rig:
        await rig.price(-0.018, count=10)
        assert battery_of(rig.device).p_kw > 0.4
        rig.device.v_pu = 0.0
        await rig.tick(4)
        assert battery_of(rig.device).p_kw == 0


@pytest.mark.parametrize("name", ["huawei", "sungrow-sg", "sungrow-sh", "goodwe-et", "solis"])
async def test_a_stored_register_is_written_only_when_it_differs_and_within_its_budget(
    name, tmp_path
):
    (bank, settings), clock, rng = made(name), ManualClock(), random.Random(1)
    write, requests = bank.write, Counter()

    def counted(address, words):
        cells = range(address, address + len(words))
        if address != 47100:  # Huawei's command, which is repeated
            assert [bank.words[cell] for cell in cells] != list(words) or len(cells) > 1
            requests.update(cells)
        return write(address, words)

    bank.write = counted
    for _ in range(3):  # A restart does not reset the count.
        async with stationed(
            bank, 8, clock=clock, state_dir=tmp_path, daily_writes=12, **settings
        ) as rig:
            for _ in range(8):
                await rig.price(rng.uniform(-0.02, 0.06), rng.uniform(-0.004, 0.004))
                await rig.tick(seconds=1800)
                await rig.price()
    assert 7 <= max(requests.values()) <= 12


async def test_a_spent_limit_rests_in_its_safe_state_and_is_steered_again_the_next_day():
    bank, settings = made("solis")
    async with stationed(bank, 8, daily_writes=10, safe_kw=2, **settings) as rig:
        for step in range(1, 8):
            got = await rig.price(0.004 * step, count=14)
        assert (got.state, got.controls_p) == ("control_refused", False)
        assert (rig.device.p_kw, bank.written.total()) == (pytest.approx(2, abs=0.01), 6)
        await rig.tick(seconds=86_400)
        assert (await rig.price(0.001, count=30)).controls_p
        assert rig.device.p_kw != pytest.approx(2, abs=0.01)


async def test_a_value_that_is_refused_is_not_tried_again_in_halves():
    bank, _ = made("704 battery")
    bank.faults.refuses_charging = True
    async with stationed(bank) as rig:
        await rig.price(0.012, count=2)
        assert ILLEGAL_VALUE in [code for *_, code in rig.requests]
        setpoint = bank.point(704, "WSet").cells
        assert not [at for function, at, *_ in rig.requests if function == 6 and at in setpoint]


async def test_a_hybrid_whose_battery_takes_no_writes_is_curtailed_in_its_place():
    bank, settings = made("124 hybrid")
    window, write = bank.models[124], bank.write
    bank.write = lambda at, words: not window.address <= at < window.end and write(at, words)
    async with stationed(bank, 8, **settings) as rig:
        got = await rig.price(0.018, count=2)
    assert (got.p_kw, got.battery_kw) == pytest.approx((5, 0), abs=0.1)
