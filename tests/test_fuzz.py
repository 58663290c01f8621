"""Mangled files are read or refused, with no other error and no file left behind.

`FEEDERFLEX_FUZZ=100` makes each run that many times as long.
"""

import os
import re
from collections import Counter
from pathlib import Path
from random import Random

import pytest

import edge.drivers
from controller.dayahead.bidfile import read_schedule
from controller.grid.network import read_grid
from controller.settings.network import Changes
from controller.tables import TableOptions
from edge.drivers.profile import named_profile
from edge.settings import DeviceSettings
from protocol.errors import InputError
from tests.circuits import STREET
from tests.damage import damaged

LENGTH = int(os.environ.get("FEEDERFLEX_FUZZ", "1"))
MARKS = [*"\"'[](){}=,;.|!~@#\\/:-+ \t\r\n\0ä٣²\ufeff", "//", "/*", '"""', "[" * 2000, " " * 20_000]
NUMBERS = ["0", "-1", "1", "2", "4", "24", "60", "99", "100000", "1e-300", "1e308", "9" * 5000]
NUMBERS += ["nan", "inf", "0.5", "9999", "0x" + "f" * 5000, '""', "[]", "true"]

CIRCUIT = f"""{STREET}
var @kw=3
New Loadshape.day npts=2 interval=12 mult=(file=a.csv column=2)
New Loadshape.timed npts=2 interval=0 csvfile=a.csv
New PVSystem.roof bus1=far.2.4 phases=1 kv=0.231 kva=5 pmpp=@kw daily=day
New Storage.cellar bus1=near.1.2.3.4 kv=0.4 kwrated=10 kwhrated=25
New Generator.g bus1=near.1.2.3.4 kv=0.4 kw=(1 2 +)
New Capacitor.c bus1=near kv=0.4 numsteps=1 kvar=2
New CapControl.c capacitor=c element=Line.near terminal=1
New RegControl.r transformer=t winding=2 vreg=120 band=2 ptratio=1.92 ctprim=300
Edit Transformer.t numtaps=32 wdg=2 tap=1
Load.a.daily=timed model=8 zipv=[.2 .3 .5 .2 .3 .5 .8]
Buscoords places.csv
"""
CIRCUIT_WORDS = [
    " usermodel=m.so ", " action=dblsave ", " act=s ", " like=day ", " debugtrace=yes ", "@kw",
    " file=a.csv ] ", " dblfile=a.csv ", " enabled=no ", " windings=3 ", " conn=delta ", "\n~ ",
    " switch=yes ", "\nOpen Line.near 1\n", "\nRedirect a.csv\n", "\nBatchEdit Load..* ",
    "\nClear\n",
]  # fmt: skip
TABLES = [
    "start,end,quantity_mw,price\n2026-06-21T10:00:00Z,2026-06-21T11:00:00Z,1.5,40\n"
    "2026-06-21T11:00:00Z,2026-06-21T12:00:00Z,-2,41.5\n",
    'sep=;\nBid\n\n"start";"quantity_kw"\n21.06.2026 10:00;1.500,5\n21.06.2026 10:15;"2,5"\n',
    "date\thour ending\tquantity_mw\n06/21/2026\t1\t1\n06/21/2026\t2\t2\n",
    '{"data": [{"start": "2026-06-21T10:00Z", "quantity_mw": 1.5}, '
    '{"start": 1782039600, "quantity_mw": 2}]}',
    "<table><tr><th>start</th><th>quantity_mw</th></tr>"
    "<tr><td>2026-06-21 10:00</td><td>1</td></tr></table>",
    '<?xml version="1.0" encoding="utf-8"?><a><start>2026-06-21</start></a>',
]
TABLE_WORDS = ["end", "date", "period", "PT15M", "format_version", "slots_after", "<![", "&#", "€"]
STAMPS = [
    "2026-10-25T02:00:00+02:00", "2026-03-29 01:45", "Sun, 21 Jun 2026 1:00 pm (CEST)", "46194.5",
    "21.06.2026 15:00 - 21.06.2026 16:00", "6/21/26 24:00", "1782039600", "202606211000",
    "2026-06-21T10:00Z/2026-06-21T10:15Z", "10:00",
]  # fmt: skip
STAMP_WORDS = ["T", "Z", "UTC+1", "am", "feb", " to ", "W25", "0001", "2199", "-23:59", "24:00"]
PROFILES = sorted(Path(edge.drivers.__file__).with_name("profiles").glob("*.toml"))
PROFILE_WORDS = ['\nlike = "x"\n', "\n[registers]\n", "\n[[unlock]]\n", "a." * 2000, "2026-06-21"]


def mangled(text, words, random):
    """With a few numbers changed, and a few words or lines added, moved or taken out."""
    for _ in range(random.choice((1, 1, 2, 3))):
        pieces = re.split(random.choice((r"(\d+(?:\.\d+)?)", r"(\w+|\W)", r"(.*\n)")), text)
        at = random.randrange(1, len(pieces), 2) if pieces[1:] else 0
        if pieces[at][:1].isdigit() and random.random() < 0.8:
            pieces[at] = random.choice(NUMBERS)
        else:
            new = random.choice(random.choice((MARKS, words, pieces, [""])))
            pieces[at] = random.choice((new, new + pieces[at]))
        text = "".join(pieces)
    return text


def circuit(random):
    return mangled(CIRCUIT, CIRCUIT_WORDS, random), lambda path: read_grid(path, Changes(add_pv=1))


def read_bid(path):
    return read_schedule(path, TableOptions(timezone="Europe/Berlin"))


def table(random):
    return mangled(random.choice(TABLES), TABLE_WORDS, random), read_bid


def stamp(random):
    names = random.choice((["start"], ["end"], ["start", "end"], ["date", "start"]))
    cells = [random.choice(STAMPS) for _ in names]
    cells[at] = mangled(cells[at := random.randrange(len(cells))], STAMP_WORDS, random)
    return "\t".join([*names, "quantity_mw\n"]) + "\t".join([*cells, "1\n"]), read_bid


def profile(random):
    def read(path):
        return named_profile(DeviceSettings(name="pv", address="localhost:502", profile_file=path))

    return mangled(random.choice(PROFILES).read_text(), PROFILE_WORDS, random), read


def outcome(kind, seed, folder):
    text, read = kind(Random(seed))
    raw = damaged(text.encode(), seed) if seed % 10 == 9 and text[1:] else text.encode()
    files = {"input.txt": raw, "a.csv": b"6,0.5\n18,1\n", "places.csv": b"near,1,2\nfar 3 4\n"}
    for name, content in files.items():
        (folder / name).write_bytes(content)
    try:
        read(folder / "input.txt")
    except InputError as error:
        assert "input.txt" in str(error) or "a.csv" in str(error)
        return "refused"
    finally:
        assert {path.name: path.read_bytes() for path in folder.iterdir()} == files
    return "read"


@pytest.mark.parametrize(
    ("kind", "count"),
    [pytest.param(circuit, 60, marks=pytest.mark.slow), (table, 400), (stamp, 400), (profile, 150)],
)
def test_each_input_is_read_or_refused(tmp_path, monkeypatch, kind, count):
    monkeypatch.chdir(tmp_path)
    outcomes = Counter(outcome(kind, seed, tmp_path) for seed in range(count * LENGTH))
    assert min(outcomes["read"], outcomes["refused"]) > count / 20
