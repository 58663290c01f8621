"""Orders in the running service, on a real broker and a clock that the test moves."""

import asyncio

import pytest

from protocol.errors import InputError
from rigs.helpers import feederflex, until
from runtime.embedded_broker import embedded_broker
from runtime.stored import kept_aside
from tests.damage import damaged
from tests.orders.rig import order
from tests.web.rig import Field, midday


@pytest.fixture
def field(broker, tmp_path):
    return Field(midday(), broker, tmp_path)


def output_kw(field):
    return sum(inverter.p_kw for inverter in field.plant.inverters)


async def steering(field, service):
    while not service.view.steering:
        await field.step()


async def stopped(field, **fields):
    """Have a controller take a stop, and then end."""
    async with field.run(field.service()) as service:
        await steering(field, service)
        service.give(stop := order(ts=field.clock.now(), **fields))
        await field.step(2)
        assert output_kw(field) == 0
    return stop


async def test_observers_are_told_of_each_order_and_one_that_fails_stops_nothing(field):
    service, told = field.service(), []
    service.view.order_observers += [lambda event: 1 / 0, told.append]
    with pytest.raises(InputError, match="does not steer"):
        service.give(order(ts=field.clock.now()))
    async with field.run(service):
        await steering(field, service)
        ts = field.clock.now()
        stop, cap = order(ts=ts, until_ts=ts + 10), order("cap", limit_kw=500, ts=ts)
        for each in (stop, cap):
            service.give(each)
        await field.step(4)
        assert service.view.orders == (cap,) and output_kw(field) > 0
        service.give(lift := order("lift", lifts=cap.id, ts=field.clock.now()))
    assert [(event.what, event.order, event.by) for event in told] == [
        ("taken", stop, None),
        ("taken", cap, None),
        ("ended", stop, None),
        ("lifted", cap, lift),
    ]


@pytest.mark.parametrize("lost", ["the disk", "the broker's copy"])
async def test_an_order_outlasts_a_restart_with_one_of_its_copies_lost(field, lost):
    stop = await stopped(field)
    async with embedded_broker() as empty:
        if lost == "the disk":
            field.state_dir /= "another host"
        else:
            field.broker = empty
        async with field.run(field.service()) as service:
            for _ in range(8):
                await field.step()
                assert output_kw(field) == 0
            assert service.view.steering and service.view.orders == (stop,)
            with pytest.raises(InputError, match="given before"):
                service.give(stop)


async def test_a_standby_keeps_its_own_copy_and_an_old_book_revives_nothing(field, tmp_path):
    stop = await stopped(field)
    async with field.run(field.service(state_dir=tmp_path / "b")) as heir:
        await steering(field, heir)
        heir.give(order("lift", lifts=stop.id, ts=field.clock.now()))
        async with field.run(field.service()) as returned:
            await field.step(3)
            assert not heir.view.orders and not returned.view.orders and output_kw(field) > 0
            heir.give(cap := order("cap", limit_kw=500, ts=field.clock.now()))
            await until(lambda: cap.id in (tmp_path / "orders.json").read_text())
            with pytest.raises(InputError, match="does not steer"):
                returned.give(order(ts=field.clock.now()))
    assert field.service().view.orders == (cap,)


async def test_an_order_that_ended_while_no_controller_ran_is_not_carried_out(field):
    stop = await stopped(field, until_ts=field.clock.now() + 60)
    await field.step(15)
    service, told = field.service(), []
    service.view.order_observers.append(told.append)
    async with field.run(service):
        await steering(field, service)
        assert not any(sent.limit_kw is not None for sent in service.feeder.last_tick.incentives)
    assert told[-1] == ("ended", stop, stop.until_ts, None)


async def test_a_damaged_book_is_set_aside_and_comes_back_from_the_broker(field, tmp_path):
    stop, path = await stopped(field), tmp_path / "orders.json"
    whole = path.read_bytes()
    for seed in range(20):
        path.write_bytes(damaged(whole, seed))
        service = field.service()
        assert not service.view.orders and "orders_damaged" in service.view.alarms, seed
    async with field.run(service):
        await steering(field, service)
        assert service.view.orders == (stop,) and output_kw(field) == 0
        for aside in kept_aside(path):
            aside.unlink()
        await field.step()
        assert "orders_damaged" not in service.view.alarms
    assert field.service().view.orders == (stop,)


async def test_a_folder_that_cannot_be_written_is_an_alarm_and_the_order_acts(field, tmp_path):
    (tmp_path / "file").touch()
    async with field.run(field.service(state_dir=tmp_path / "file")) as service:
        await steering(field, service)
        service.give(order(ts=field.clock.now()))
        await field.step(2)
        assert output_kw(field) == 0
        assert "Only the broker" in await until(lambda: service.view.alarms.get("orders_file"))


async def test_an_operator_who_does_not_wait_hears_that_the_order_is_not_saved(field, tmp_path):
    site = tmp_path / "ada.toml"
    site.write_text(f'feeder = "north"\noperator = "ada"\nbroker.urls = ["{field.broker.urls[0]}"]')
    async with field.run(field.service(state_dir=site)) as service:
        await steering(field, service)
        arguments = ["order", "stop", "--no-wait", "--reason", "Fire", "--site", site]
        done = await asyncio.to_thread(feederflex, *arguments)
    assert "orders.json cannot be saved" in done.stdout


async def test_an_order_that_no_reading_confirms_is_not_called_met(field, tmp_path):
    site = tmp_path / "ada.toml"
    site.write_text(f'feeder = "north"\noperator = "ada"\nbroker.urls = ["{field.broker.urls[0]}"]')

    async def failure(words):
        arguments = ["order", *words.split(), "--reason", "Fire", "--site", site]
        command = asyncio.create_task(asyncio.to_thread(feederflex, *arguments))
        before = len(service.view.orders)
        await until(lambda: len(service.view.orders) > before)
        while not (await asyncio.wait([command], timeout=0.1))[0]:
            await field.step()
        done = command.result()
        return done.returncode and done.stderr

    field.unreachable = {"pv-4"}
    async with field.run(field.service()) as service:
        await steering(field, service)
        assert not await failure("cap 5MW")
        assert not await failure("stop --device pv-7")
        assert "readings to confirm it are missing" in await failure("stop --device pv-4")
        assert "readings to confirm it are missing" in await failure("stop")
