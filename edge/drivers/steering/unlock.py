"""The stored settings without which a device takes no set-points. Changing one may restart it."""

from edge.drivers.bus import DeviceError, Silent
from edge.drivers.profile import DeviceProfile, Setting
from edge.drivers.steering.writer import Write, Writer, needed, write_raw
from protocol.sunspec import Registers


class Uncommitted(DeviceError):
    """A device did not store the settings that it was given."""


async def unlock(writer: Writer, profile: DeviceProfile) -> list[str]:
    """Set them, and say what each was. If the device does not store them, they are put back."""
    before = dict(writer.held)
    wanted = [(each, each.value) for each in profile.unlock]
    changed = [
        (each, raw) for each, value in wanted if (raw := each.raw(before)) not in (None, value)
    ]
    await writer.record({cell: before[cell] for each, _ in changed for cell in each.cells})
    try:
        await _store(writer, profile, wanted)
    except Uncommitted:
        await writer.write(_writes(_values(profile, before), writer.held))
        await _forget(writer, profile)
        raise
    return [
        f"{each.name or 'register'} {each.address:#06x} was {each.in_words(raw or 0)}, "
        f"and is now {each.in_words(each.value)}"
        for each, raw in changed
    ]


async def relock(writer: Writer, profile: DeviceProfile) -> bool:
    """Put back what `unlock` changed. False if that was nothing."""
    found = _values(profile, writer.journal.found(writer.names(profile.unlock)))
    if found:
        await _store(writer, profile, found)
        await _forget(writer, profile)
    return bool(found)


def _values(profile: DeviceProfile, registers: Registers) -> list[tuple[Setting, float]]:
    return [(each, raw) for each in profile.unlock if (raw := each.raw(registers)) is not None]


def _writes(values: list[tuple[Setting, float]], held: Registers) -> list[Write]:
    return needed((write_raw(each, raw, held, stored=True) for each, raw in values), held)


async def _store(
    writer: Writer, profile: DeviceProfile, values: list[tuple[Setting, float]]
) -> None:
    await writer.write(_writes(values, writer.held))
    if (commit := profile.commit) is None:
        return
    try:
        await writer.write([write_raw(commit, commit.value, writer.held, stored=True)])
    except Silent:  # It may be too busy storing them to answer.
        if profile.commit_ok is None:
            raise
    if profile.commit_ok is not None:
        result = (await writer.unit.read(commit.cells.start, 1))[0]
        if result != profile.commit_ok:
            raise Uncommitted(f"it did not store the settings (its commit gave {result:#x})")


async def _forget(writer: Writer, profile: DeviceProfile) -> None:
    writer.journal.forget(writer.names(profile.unlock).values())
    await writer.journal.save()
