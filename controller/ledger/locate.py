"""Which ledger a user means."""

from pathlib import Path

from controller.ledger.store import LEDGER_FILE
from controller.settings import ControllerSettings
from protocol.errors import InputError
from runtime.settings import load_settings

SETTINGS_FILE = "controller.toml"
USUAL_PLACES = (Path(), Path("feederflex-demo"))
_REMEDY = "Give a results folder, a ledger file or a controller's settings file."


def find_ledger(source: Path | None) -> Path:
    """`source` is a ledger, a controller's settings, or a folder that holds either."""
    if source is None:
        found = next(filter(None, map(_within, USUAL_PLACES)), None)
        if found is None:
            raise InputError(f"There is no ledger here or in {USUAL_PLACES[1]}. {_REMEDY}")
        return find_ledger(found)
    if source.is_dir():
        if found := _within(source):
            return find_ledger(found)
        below = ", ".join(str(path.parent) for path in sorted(source.glob(f"*/{LEDGER_FILE}")))
        remedy = (
            f"Give one of: {below}." if below else "Only a strategy that sets prices leaves one."
        )
        raise InputError(f"{source} holds no {LEDGER_FILE}. {remedy}")
    if not source.exists():
        raise InputError(f"{source} is not there. {_REMEDY}")
    if source.suffix.lower() != ".toml":
        return source
    ledger = load_settings(source, ControllerSettings).state_dir / LEDGER_FILE
    if not ledger.exists():
        raise InputError(f"{source}: {ledger} is not there. Let the controller run first.")
    return ledger


def _within(folder: Path) -> Path | None:
    files = (folder / name for name in (LEDGER_FILE, SETTINGS_FILE))
    return next((file for file in files if file.is_file()), None)
