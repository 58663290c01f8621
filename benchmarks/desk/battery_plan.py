"""What batteries earn on real DK1 days with the sun as forecast, beside what the bid planned.

FEEDERFLEX_REAL_DATA=... python -m benchmarks.desk.battery_plan [DAY ...]
"""

import sys

import pandas as pd

from benchmarks.common import real_data, row
from rigs.markets import battery_gains

# The method was chosen on four days of 2023.
DAYS = [f"{day:%Y-%m-%d}" for day in pd.date_range("2024-05-15", periods=12, freq="29D")]

if __name__ == "__main__":
    row("Day", "Planned gain", "Settled gain", "Share")
    gains = []
    for day in sys.argv[1:] or DAYS:
        planned, settled = battery_gains(real_data() / "prices" / "Elspotprices.csv", day)
        gains.append((planned, settled))
        row(day, f"{planned:.0f}", f"{settled:.0f}", f"{settled / planned:.0%}")
    planned, settled = map(sum, zip(*gains, strict=True))
    row("All", f"{planned:.0f}", f"{settled:.0f}", f"{settled / planned:.0%}")
