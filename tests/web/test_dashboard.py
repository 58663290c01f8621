"""The dashboard in headless Chromium."""

import contextlib
import re
import shutil

import pytest
from playwright.async_api import async_playwright, expect

from controller.grid.cases.ieee37 import ieee37
from controller.grid.network import build_grid, load_grid
from controller.ledger.recorder import keeping_ledger
from controller.settings.web import WebSettings
from controller.web.server import serving_web
from protocol.messages import Slot
from rigs.networks import STOCK, synthetic_tree, with_pv
from simulator.inputs.scenario import AddedBattery, Scenario
from tests.ledger.test_store import rows as booked
from tests.web.rig import NOON_TS, PASSWORD, Field, midday, with_users

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
MARKUP = "<img src=x onerror=\"document.title='run'\">"
PAINTED = """(test) => {
  const canvas = document.querySelector("canvas"), wanted = new Function("r", "g", "b", test);
  const { data } = canvas.getContext("2d").getImageData(0, 0, canvas.width, canvas.height);
  let count = 0;
  for (let i = 0; i < data.length; i += 4) {
    count += data[i + 3] === 255 && wanted(...data.slice(i, i + 3));
  }
  return count;
}"""
FITS = "(e, text) => { e.textContent = text; return e.scrollWidth <= e.clientWidth; }"
TOO_HIGH = "return r === 194 && g === 42 && b === 30"
NOT_ON_THIS_PHASE = "return r === 213 && g === 218 && b === 224"

pytestmark = [pytest.mark.slow, pytest.mark.skipif(not CHROMIUM, reason="needs Chromium")]
expect.set_options(timeout=30_000)


@pytest.fixture
async def page():
    """It fails the test on a script's error, and on a request to anywhere else."""
    faults = []
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=CHROMIUM)
        page = await browser.new_page(viewport={"width": 1440, "height": 900})
        page.on("pageerror", lambda error: faults.append(error))
        page.on("console", lambda m: "Content Security" in m.text and faults.append(m.text))
        page.on("request", lambda r: r.url.startswith("http://127.0.0.1:") or faults.append(r.url))
        yield page
        await browser.close()
    assert not faults


@contextlib.asynccontextmanager
async def watching(page, field, settings=None):
    service = field.service(timezone="Europe/Berlin")
    async with (
        keeping_ledger(service.view, service),
        serving_web(service.view, service, settings or WebSettings(port=0), lambda: 12.346) as web,
        field.run(service),
    ):
        await page.goto(web.url)
        yield service


async def log_in(page, name, password=PASSWORD):
    await page.get_by_label("Name").fill(name)
    await page.get_by_label("Password").fill(password)
    await page.get_by_role("button", name="Log in").click()


async def off_screen(page):
    """What reaches beyond the window's side, or is cut off in a table."""
    return await page.evaluate("""() => [...document.querySelectorAll("body *:not(svg *)")]
      .filter((e) => e.getBoundingClientRect().right > innerWidth
        || (e.matches("td") && e.scrollWidth > e.clientWidth))
      .map((e) => e.outerHTML.slice(0, 80))""")


async def test_it_follows_a_feeder_from_start_to_stop(page, broker, tmp_path):
    net = ieee37()
    net.sgen.loc[net.sgen.index[0], "name"] = net.bus.loc[32, "name"] = MARKUP
    slot = Slot(start_ts=NOON_TS, end_ts=NOON_TS + 900, quantity_mw=1.234)
    scenario = Scenario(batteries=(AddedBattery(bus=30, power_mw=0.25, energy_mwh=0.5),))
    field = Field(midday(build_grid(net), (slot,), scenario), broker, tmp_path)
    rows, tiles = page.locator("#devices tbody tr"), page.locator("#tiles")
    async with watching(page, field) as service:
        await expect(page.locator("#role")).to_have_text("Not steering")
        await field.step(2)
        await expect(rows).to_have_count(20)
        await expect(page.locator(".tile.alert")).to_contain_text("Highest voltage")
        assert await page.evaluate(PAINTED, TOO_HIGH) > 500

        await field.step(30)
        field.silent = {"pv-22"}
        await field.step(6)
        all_37_ticks = re.compile(r"^\S+( \S+){36}$")
        for line in ("v_max_pu", "export_kw", "reference_kw", "alpha_max"):
            await expect(page.locator(f"polyline.{line}")).to_have_attribute("points", all_37_ticks)
        await expect(page.locator("#alarms .standing")).to_contain_text("telemetry: pv-22")
        await expect(rows.first).to_contain_text("pv-22No telemetryPVpv-22")
        await expect(page.locator("#clock")).to_contain_text("14:03:10")
        await expect(tiles).to_contain_text(f"{field.plant.v_pu.max():.3f} pu")
        await expect(tiles).to_contain_text("bid 1\u202f234 kW")
        await expect(tiles).to_contain_text(f"{100 * field.plant.inverters[-1].soc:.0f} % full")
        await expect(tiles).to_contain_text("Paid today12.35")
        await expect(rows.nth(1)).to_contain_text(MARKUP)
        assert await page.locator("img").count() == 0
        assert await page.evaluate(PAINTED, TOO_HIGH) == 0
        assert await tiles.locator("b").first.evaluate(FITS, "−1\u202f691 kvar and more")

        service.feeder.switch(*service.feeder.prepare(build_grid(net)))  # without the battery
        field.silent = set()
        await field.step(2)
        await expect(rows).to_have_count(19)
        await expect(page.locator("#alarms")).to_contain_text("Cleared at")

        field.unreachable = {device.name for device in field.trial.grid.devices}
        await field.step(4)
        await expect(page.locator(".tile").first).to_contain_text("no readings")
        await expect(tiles).not_to_contain_text(re.compile(r"\d pu"))
        await expect(page.locator("#alarms button, #orders button")).to_have_count(0)
        await page.click("#views >> text=Profile")
    await expect(page.locator("#banner")).to_contain_text("does not answer")


async def test_ten_thousand_devices_can_be_found_sorted_and_paged(page, broker, tmp_path):
    field = Field(midday(build_grid(synthetic_tree(10_000)), seconds=60), broker, tmp_path)
    field.silent = {"pv-7777"}
    rows, search = page.locator("#devices tbody tr"), page.locator("#devices input")
    async with watching(page, field):
        await field.step(4)
        await expect(rows).to_have_count(50)
        await expect(rows.first).to_contain_text("pv-7777")
        await page.click("#devices >> text=Next")
        await expect(page.locator("#devices .pages")).to_contain_text("51 to 100 of 10\u202f001")
        await page.click("text=Voltage pu")
        await expect(rows.first).to_contain_text(f"{field.plant.v_pu.max():.3f}")
        await search.fill("PV-999")
        await expect(rows).to_have_count(11)
        await search.fill("")
        await page.click("#devices .filters >> text=No telemetry")
        await expect(rows).to_have_count(1)
        await page.click("text=History")
        await expect(page.locator("#accounts .pages")).to_contain_text("1 to 50 of 10\u202f000")
        assert await page.locator("*").count() < 3000


async def test_a_past_day_and_a_devices_trend_outlast_a_restart(page, broker, tmp_path):
    net = ieee37()
    net.sgen.loc[net.sgen.index[0], "name"] = MARKUP
    field, ticks = Field(midday(build_grid(net)), broker, tmp_path), []
    async with watching(page, field) as service:
        service.view.tick_observers.append(ticks.append)
        service.set_alarm("scada", MARKUP)
        await field.step(20)
    field.clock.step(86_400)
    totals = page.locator("#totals")
    async with watching(page, field, with_users(tmp_path)):
        await log_in(page, "ada")
        await field.step(5)
        await page.click("text=History")
        await expect(page.locator("#date")).to_have_value("2026-06-22")
        await page.get_by_label("The day before").click()
        await expect(totals).to_contain_text(f"{max(t.state.v_max_pu for t in ticks):.3f} pu")
        export_kwh = sum(tick.state.export_kw for tick in ticks) * 5 / 3600
        await expect(totals).to_contain_text(f"Net export{export_kwh:.1f} kWh")
        alarm = page.locator("#day-alarms tr", has_text=MARKUP)
        await expect(alarm).to_contain_text("14:00:0")
        await expect(alarm).to_contain_text("Last seen 14:01:40")
        await alarm.get_by_role("button", name="Acknowledge").click()
        await expect(alarm).to_contain_text("Acknowledged by ada")

        await page.locator("#accounts a").first.click()
        await expect(page.locator("#subject")).to_contain_text(MARKUP)
        await page.reload()
        await expect(totals).to_contain_text("between 14:00 and 14:01")
        output = page.locator("#day-charts .panel", has_text="Output, kW")
        await output.locator("svg").hover()
        mean_kw = sum(tick.telemetry[0].p_kw for tick in ticks) / len(ticks)
        await expect(output).to_contain_text(f"output {mean_kw:.{int(mean_kw < 100)}f}")
        assert await page.locator("img").count() == 0
        await page.locator("#date").fill("2026-06-01")
        await expect(page.locator("#notice")).to_contain_text("from 2026-06-21 to 2026-06-22")


ORDERS = {
    "Cap the feeder's export": "cap the export at 42.5 kW",
    "Stop all generation": "stop all generation",
    "Turn balancing off": "turn balancing off",
    "Hand the whole feeder to local control": "put the whole feeder on local control",
    "Cap one inverter": "cap pv-4 at 42.5 kW",
    "Stop one inverter": "stop pv-4",
    "Take one inverter out of control": "put pv-4 on local control",
}


async def test_on_a_phone_an_operator_gives_and_lifts_every_order(page, broker, tmp_path):
    await page.set_viewport_size({"width": 360, "height": 740})
    field, dialog = Field(midday(), broker, tmp_path), page.locator("dialog")
    async with watching(page, field, with_users(tmp_path)) as service:
        service.set_alarm("scada", "The station is silent.")
        await field.step(2)
        await log_in(page, "ada", "a wrong password")
        await expect(page.locator("#login")).to_contain_text("The name or the password is wrong")
        await log_in(page, "ada")
        await page.click("#alarms >> text=Acknowledge")
        await expect(page.locator("#alarms")).to_contain_text("Acknowledged by ada")
        for kind, words in ORDERS.items():
            await page.click("#orders >> text=Give an order")
            await dialog.locator("select").select_option(kind)
            for name, value in {"device": "pv-4", "limit_kw": "42.5", "reason": MARKUP}.items():
                if await (box := dialog.locator(f"[name={name}]")).is_visible():
                    await box.fill(value)
            assert not await off_screen(page)
            await dialog.get_by_role("button", name=kind).click()
            await expect(page.locator("#orders .order")).to_contain_text(f"ada: {MARKUP}")
            assert [str(order) for order in service.view.orders] == [words]
            await page.click("#orders >> text=Lift")
            await dialog.get_by_label("Reason").fill("Done")
            await page.click("text=Lift it")
            await expect(page.locator("#orders .order")).to_have_count(0)
        await page.click("#orders >> text=Give an order")
        await dialog.locator("select").select_option("Stop one inverter")
        await dialog.locator("[name=device]").fill("pv-5")
        await dialog.get_by_label("Reason").fill("Fire")
        await dialog.get_by_label("Minutes").fill("90")
        await page.keyboard.press("Enter")
        await expect(dialog).to_contain_text("no inverter `pv-5`")
        await dialog.locator("[name=device]").fill("pv-7")
        await page.keyboard.press("Enter")
        await expect(page.locator("#orders")).to_contain_text("Stop pv-7 until 15:30:10.")

        await page.click("text=Log out")
        await log_in(page, "vic")
        await expect(page.locator("#orders")).to_contain_text("Stop pv-7")
        await expect(page.locator("#alarms button, #orders button")).to_have_count(0)
        for link, shown in (
            ("Now", "#devices td"),
            ("History", "#accounts td"),
            ("pv-7", "#subject a"),
        ):
            await page.get_by_role("link", name=link, exact=True).click()
            await expect(page.locator(shown).first).to_be_visible()
            assert not await off_screen(page), link
    lifted = [row for row in booked(tmp_path / "ledger.sqlite", "orders") if row["lifted_by"]]
    assert [row["text"] for row in lifted] == list(ORDERS.values())


async def test_phases_can_be_chosen_and_the_taps_are_the_plants(page, broker, tmp_path):
    field = Field(midday(load_grid("regulated")), broker, tmp_path)
    async with watching(page, field):
        await field.step(30)
        taps = zip("abc", field.plant.taps.tolist(), strict=True)
        shown = ", ".join(f"reg_{x} {tap:+d}".replace("+0", "0") for x, tap in taps)
        await expect(page.locator("#tiles")).to_contain_text(shown.replace("-", "−"))
        absent = {}
        for phase in ("Worst phase", "a", "b", "c"):
            await page.locator("#phases").get_by_text(phase, exact=True).click()
            absent[phase] = await page.evaluate(PAINTED, NOT_ON_THIS_PHASE)
        assert absent.pop("Worst phase") < 10 < min(absent.values())
        assert len(set(absent.values())) == 3


async def test_a_real_network_with_two_substations_is_drawn_three_ways(page, broker, tmp_path):
    field = Field(midday(build_grid(with_pv(STOCK["mv_oberrhein"]()))), broker, tmp_path)
    async with watching(page, field):
        await field.step(3)
        painted = set()
        for view in ("Map", "Schematic", "Profile"):
            await page.click(f"#views >> text={view}")
            painted.add(await page.evaluate(PAINTED, "return true"))
        assert len(painted) == 3
        assert min(painted) > 500
