"""What each payment rule moves, what control costs beside its yardsticks, and the baseline check.

FEEDERFLEX_REAL_DATA=... python -m benchmarks.money
"""

import tempfile
from pathlib import Path

from benchmarks.common import DAYS, real_day, row
from controller.ledger.settlement import RULES, settle
from rigs.bench import run
from rigs.ledger import TARIFF, booked, crossing, overstating, real_owners

LIAR = "pv-33"


def yardsticks(folder):
    row("Day", "Strategy", "s outside", "Curtailed", "Its worth", "Paid", "Times its worth", "Jain")
    for day in DAYS:
        profile, _ = real_day(day)
        runs = [run(profile, name, owners=real_owners()) for name in ("ieee1547", "fixed-cap")]
        for done in (*runs, booked(folder, profile)):
            worth, paid = done.curtailed_value, done.paid
            row(
                *(day, done.label, f"{done.summary['seconds_outside_limits']:.0f}"),
                *(f"{done.curtailed_share:.1%}", f"{worth:.0f}"),
                *((f"{paid:.0f}", f"{paid / worth:.2f}") if paid else ("", "")),
                f"{done.jain_index:.2f}",
            )


def hopeless(folder):
    row("Cloudy, 85 % ignore prices", "Paid", "At bounds", "Least to an owner", "Most")
    done = booked(folder, real_day("cloudy")[0], owners=real_owners(ignoring_share=0.85))
    for rule in RULES:
        day = settle(folder / "ledger.sqlite", payments=rule)
        sums = day.summary["payment"], day.summary["bound_payment"]
        row(rule, *(f"{x:,.0f}" for x in (*sums, *day.owners.payment.agg(["min", "max"]))))
    ticks = done.alarm_ticks["price_bound"]
    print(f"The curtailed energy is worth {done.curtailed_value:.0f}. {ticks} ticks are at bounds.")


def baselines(folder):
    row("Crossing cloud", "Named", "Honest pay withheld", "Paid for, of its sun", "of its loss")
    profile = crossing(real_day("cloudy")[0])
    for name, tamper, sensor in (
        ("all honest", None, True),
        ("all honest, with no sensors", None, False),
        ("30 % more while curtailed", overstating(LIAR, 1.3, within_rating=False), True),
        ("30 % more, up to the rating", overstating(LIAR, 1.3, always=True), True),
        ("the same, only while curtailed", overstating(LIAR, 1.3), True),
    ):
        done = booked(folder, profile, tamper=tamper, sensor=sensor)
        owners = settle(folder / "ledger.sqlite").owners.set_index("device")
        honest, liar = owners.drop(LIAR) if tamper else owners, owners.loc[LIAR]
        had_kwh = done.devices.groupby("device").available_kw.sum()[LIAR] * 5 / 3600
        paid_kwh = liar.compensated_kwh
        row(
            *(name, ", ".join(owners.overstated.dropna().index) or "nobody"),
            f"{(honest.withheld / (honest.payment + honest.withheld)).max():.1%}",
            f"{(liar.injected_kwh + paid_kwh) / had_kwh:.1%}",
            f"{paid_kwh / (had_kwh - liar.injected_kwh):.0%}",
        )


if __name__ == "__main__":
    print(f"Owners lose {TARIFF:g} on a curtailed MWh. Voltage control alone.\n")
    for table in (yardsticks, hopeless, baselines):
        with tempfile.TemporaryDirectory() as scratch:
            table(Path(scratch))
        print()
