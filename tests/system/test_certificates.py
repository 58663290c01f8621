"""Certificates that expire, are renewed, are foreign or are revoked, on Mosquitto and on NATS."""

import datetime as dt
import logging
import shutil

import pytest
from msgspec.structs import replace

from feederflex.site import authority, certify, plan_site, renew, write_site
from protocol.errors import InputError
from protocol.topics import Topics
from rigs.site import BROKERS, Site, free_ports, reach
from runtime.clock import WallClock
from runtime.link import Link, credentials, link
from runtime.link.certificates import read_certificates
from runtime.process import running
from tests.damage import damaged

T = Topics("ieee37")


@pytest.fixture(scope="module")
def plan():
    return plan_site("ieee37", brokers=[f"127.0.0.1:{free_ports()}"], tls=True)


@pytest.fixture
def site(plan, tmp_path, processes):
    write_site(tmp_path / "site", plan)
    return Site(processes, tmp_path / "site", plan)


def shorten_life(site, monkeypatch, stem, days):
    """Leave one certificate so many days."""
    path, signer = site.folder / f"{stem}.crt", authority.Credential.read(site.folder / "tls/ca")
    with monkeypatch.context() as patch:
        for life in ("CERTIFICATE_LIFE", "AUTHORITY_LIFE"):
            patch.setattr(authority, life, dt.timedelta(days=days))
        path.write_bytes(authority.renewed(authority.read_certificate(path), signer, path))


def gateway(site, **changes):
    settings = replace(reach(site.folder, site.plan, "gateways/bench"), **changes)
    return Link(settings, WallClock(), client_id="bench", status_topic=T.status("bench"))


def test_dates_are_read_as_openssl_reads_them_and_damage_raises_nothing(site, monkeypatch):
    shorten_life(site, monkeypatch, "tls/nightly", 40 * 365)  # Past 2049 they are written in full.
    for path in site.folder.rglob("*.crt"):
        (ours,), theirs = read_certificates(path), authority.read_certificate(path)
        assert ours.from_ts == theirs.not_valid_before_utc.timestamp()
        assert ours.until_ts == theirs.not_valid_after_utc.timestamp()
    whole = path.read_bytes()
    for seed in range(300):
        path.write_bytes(damaged(whole, seed))
        assert len(read_certificates(path)) <= 1


def test_a_certificate_that_has_gone_missing_is_logged_once(site, caplog):
    own = gateway(site).credentials
    (site.folder / "gateways/bench.crt").unlink()
    for _ in range(3):
        own.refresh()
    assert caplog.text.count("stay in use") == 1 and own.context


@pytest.mark.parametrize("kind", BROKERS)
async def test_an_expired_certificate_is_named_and_its_renewal_needs_no_restart(
    site, kind, monkeypatch, caplog
):
    shorten_life(site, monkeypatch, "gateways/bench", -0.5)
    await site.start_broker(kind)
    async with running((client := gateway(site)).run()):
        await site.processes.until(lambda: "bench.crt expired on" in caplog.text)
        assert renew(site.folder) == [site.folder / "gateways/bench.crt"]
        await site.processes.until(client.connected.is_set)


@pytest.mark.parametrize("kind", BROKERS)
async def test_a_foreign_certificate_and_an_expired_broker_are_named(
    site, kind, tmp_path, monkeypatch, caplog
):
    write_site(tmp_path / "other", site.plan)
    other = reach(tmp_path / "other", site.plan, "gateways/bench")
    await site.start_broker(kind)
    async with running(gateway(site, cert_file=other.cert_file, key_file=other.key_file).run()):
        await site.processes.until(lambda: "is from another authority" in caplog.text)
    site.processes.kill("broker")
    shorten_life(site, monkeypatch, "broker/broker", -0.5)
    await site.start_broker(kind)
    async with running(gateway(site).run()):
        await site.processes.until(
            lambda: "the broker's own certificate has expired" in caplog.text
        )


@pytest.mark.parametrize("kind", BROKERS)
async def test_a_revoked_gateway_says_so_and_is_never_called_connected(
    site, kind, tmp_path, monkeypatch, caplog
):
    caplog.set_level(logging.INFO, "runtime.link")
    monkeypatch.setattr(link, "QUIET_S", 0.05)
    await site.start_broker(kind)
    kept = shutil.copy(site.folder / "gateways/bench.crt", tmp_path / "kept.crt")
    async with running(gateway(site, cert_file=kept).run()):
        await site.processes.until(lambda: "connected to broker" in caplog.text)
        monkeypatch.setattr(link, "TIMEOUT_S", 0.5)
        (site.folder / "gateways/bench.crt").unlink()
        certify(site.folder)
        await site.reload_broker()
        await site.processes.until(lambda: "is revoked" in caplog.text)
    caplog.clear()
    async with running(gateway(site, cert_file=kept).run()):
        await site.processes.until(lambda: "is revoked" in caplog.text)
    assert "connected to broker" not in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("kind", BROKERS)
async def test_a_revoked_gateway_does_not_stay_online(make_site, kind, tmp_path):
    site = make_site(tls=True)
    await site.start_broker(kind)
    async with site.in_this_process(), site.watch() as monitor:
        await monitor.settled()
        statuses, path = monitor.heard["bench/status"], site.folder / "gateways/bench.crt"
        kept = path.rename(tmp_path / "kept.crt")
        certify(site.folder)
        await site.reload_broker()
        await monitor.until(lambda: not statuses[-1].online)
        kept.rename(path)
        certify(site.folder)
        await site.reload_broker()
        await monitor.until(lambda: statuses[-1].online)


@pytest.mark.slow
async def test_the_alarm_comes_30_days_ahead_and_one_command_clears_it(make_site, monkeypatch):
    site = make_site(tls=True)
    monkeypatch.setattr(credentials, "LOOK_S", 0.0)
    shorten_life(site, monkeypatch, "tls/nightly", 31)
    for stem in ("tls/controller", "gateways/bench", "tls/ca"):
        shorten_life(site, monkeypatch, stem, 29)
    await site.start_broker("nats")
    async with site.in_this_process() as (controller, _, _):

        def alarm():
            return controller.view.alarms.get("certificate", "")

        await site.processes.until(lambda: "gateway bench" in alarm())
        assert "this controller" in alarm() and "the CA" in alarm() and "nightly" not in alarm()
        assert len(renew(site.folder)) == 3 + len(list(site.folder.glob("*/ca.pem")))
        await site.processes.until(lambda: not alarm())
        assert controller.link.connections == 1


@pytest.mark.parametrize("kind", BROKERS)
async def test_old_and_renewed_certificates_work_together_under_the_same_rules(
    site, kind, tmp_path
):
    old = Site(site.processes, shutil.copytree(site.folder, tmp_path / "old"), site.plan)
    assert renew(site.folder) == []
    written = renew(site.folder, within_days=30 * 365)
    assert set(written) == {*site.folder.rglob("*.crt"), *site.folder.rglob("*.pem")}
    for broker_at, gateway_at in ((old, site), (site, old)):
        await broker_at.start_broker(kind)
        async with gateway_at.watch() as monitor, running(gateway(gateway_at).run()):
            await monitor.until(lambda: any(told.online for told in monitor.heard["bench/status"]))
        site.processes.kill("broker")


def test_a_strangers_certificate_in_the_folder_is_not_renewed(site, tmp_path):
    write_site(tmp_path / "other", site.plan)
    shutil.copy(tmp_path / "other/gateways/bench.crt", site.folder / "gateways/stray.crt")
    before = (site.folder / "gateways/bench.crt").read_bytes()
    with pytest.raises(InputError, match=r"stray\.crt is not from this site"):
        renew(site.folder, within_days=10 * 365)
    assert (site.folder / "gateways/bench.crt").read_bytes() == before
