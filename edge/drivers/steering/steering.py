"""Carrying out a command, and leaving the device safe where that fails."""

import contextlib
import logging
import math
from collections.abc import Awaitable, Callable, Sequence

from msgspec.structs import replace

from edge.agent.safety import held_battery_kw, safe_kw, under_order
from edge.device import Command, Nameplate
from edge.drivers.bus import DeviceError, Refused
from edge.drivers.steering.actuator import Actuator, Lapse, Unfit
from edge.drivers.steering.controls import Controls
from edge.drivers.steering.writer import Write, Writer, needed
from edge.settings import DeviceSettings
from protocol.sunspec import Registers

log = logging.getLogger(__name__)

# Writes of the daily budget that are kept back: for the safe state, and then for giving back.
SAFE_RESERVE, RELEASE_RESERVE = 5, 3

Settle = Callable[[float], Awaitable[None]]
"""Waits until the output has stopped moving, for at most that many seconds."""


class Spent(DeviceError):
    """A write would overrun the daily budget of a register that may live in flash."""


class Steering:
    """`p` is a limit or a battery's target, and `battery` a hybrid's. Any may be None."""

    def __init__(
        self, controls: Controls, writer: Writer, settings: DeviceSettings, settle: Settle
    ) -> None:
        self.controls = controls
        self.writer = writer
        self.declined_kw: float | None = None
        """A target that the battery has refused, though it took zero. Its reader clears it."""
        self.held_kw = math.inf
        """What an operator's order allows, which even a control at rest keeps to."""
        self._settings = settings
        self._settle = settle

    @property
    def nameplate(self) -> Nameplate:
        return self.controls.nameplate

    @property
    def p(self) -> Actuator | None:
        on = self.controls.on
        return on.get("limit") or (None if self.nameplate.battery else on.get("target"))

    @property
    def q(self) -> Actuator | None:
        return self.controls.on.get("vars")

    @property
    def battery(self) -> Actuator | None:
        return self.controls.on.get("target") if self.nameplate.battery else None

    async def apply(self, command: Command) -> bool:
        """True if the device took all of it. A refusal of one control does not stop another."""
        jobs = [(self.p, command), (self.q, command), (self.battery, command.battery)]
        if self.battery and self.p and command.p_kw is not None:
            # Between the two writes, the output must not rise on account of either.
            in_force_kw = self.p.in_force_kw(self.writer.held)
            if in_force_kw is not None and command.p_kw > in_force_kw:
                jobs.insert(0, jobs.pop())
        if command.release_p or command.release_q:
            await self.ease(command)
        taken, failure = True, None
        for actuator, part in jobs:
            if actuator and part and (failure is None or actuator.name == "target"):
                try:
                    taken &= await self._carry_out(actuator, part)
                except DeviceError as error:
                    failure = error
        if failure:
            raise failure
        return taken

    def changed(self, actuator: Actuator) -> dict[int, int]:
        """The registers of this control that we have changed, as they were found."""
        return self.writer.journal.found(self.writer.names(actuator.points))

    async def look(self, actuator: Actuator) -> None:
        volts = actuator.control.volts
        await self.writer.refresh([*actuator.points, volts] if volts else actuator.points)
        actuator.known, actuator.armed = True, False

    async def give_back(self, actuator: Actuator) -> None:
        """Put a control back as it was found."""
        if found := self.changed(actuator):
            await self.put_back(actuator, found)
            self.writer.journal.forget(self.writer.names(actuator.points).values())
            await self.writer.journal.save()

    async def put_back(self, actuator: Actuator, registers: Registers) -> None:
        """A battery stops first, so that it is still wherever this breaks off."""
        writer = self.writer
        await self.look(actuator)
        actuator.known = False
        if actuator.name == "target" and actuator.in_force_kw(writer.held):
            try:
                await writer.write(needed(actuator.stopping(), writer.held))
            except DeviceError:
                await self.look(actuator)
                actuator.known = False
        before = dict(writer.held)
        await writer.write(actuator.undoing(registers))
        if keep := actuator.control.keep:
            await writer.refresh(keep)
            for earlier in (before, registers):  # An earlier try may have cleared them already.
                await writer.write(actuator.mending(earlier))

    async def _carry_out(self, actuator: Actuator, command: Command) -> bool:
        is_q, reversion = actuator is self.q, command.reversion
        kw = command.q_kvar if is_q else command.p_kw
        if command.release_q if is_q else command.release_p:
            if self._may_release(actuator, command):
                await self.give_back(actuator)
                actuator.refused = False
                return True
            kw = actuator.neutral_kw if kw is None else kw
        if kw is None:
            return True
        lapse = None
        if reversion:
            lapse = Lapse(reversion.after_s, reversion.q_kvar if is_q else reversion.p_kw)
        try:
            if actuator.name == "target":
                return await self._steer_battery(actuator, kw, lapse, command)
            await self._steer(actuator, kw, lapse, command)
        except Spent:
            await self._rest(actuator, lapse)
            return False
        except (Refused, Unfit) as error:
            self._note_refusal(actuator, error)
            return False
        return True

    async def _steer_battery(
        self, actuator: Actuator, kw: float, lapse: Lapse | None, command: Command
    ) -> bool:
        """A target gets two tries. Then comes zero, and if that fails too, its own mode."""
        failures: list[DeviceError] = []
        for attempt_kw in (kw, kw, 0.0):
            if failures:
                await self.look(actuator)  # One that cannot even be read is past our help.
            try:
                await self._steer(actuator, attempt_kw, lapse, command)
            except Spent:
                raise
            except DeviceError as error:
                failures.append(error)
                continue
            if attempt_kw != kw and all(isinstance(each, Refused | Unfit) for each in failures):
                log.warning("%s: no %g kW, since %s", self._settings.name, kw, failures[-1])
                self.declined_kw = kw
            return attempt_kw == kw
        with contextlib.suppress(Refused):
            await self.give_back(actuator)
        raise failures[-1]

    async def _steer(
        self, actuator: Actuator, kw: float, lapse: Lapse | None, command: Command
    ) -> None:
        # Once spent it waits for half of the budget, or each freed write would go on resting again.
        if (
            actuator.spent
            and 2 * self.writer.most_writes(actuator.points) > self.writer.daily_writes
        ):
            raise Spent
        control, renew = actuator.control, command.keep_alive or command.rearm or not actuator.known
        fickle = actuator.wears or control.direction or control.volts
        if command.rearm or fickle or not actuator.known:
            await self.look(actuator)
        writes = actuator.plan(kw, lapse, renew=renew, rearm=command.rearm)
        if not (actuator.armed or actuator.is_on(self.writer.held)):  # Its flag may be shared.
            for other in self._sharing_flag(actuator):
                await self.look(other)
                writes = (
                    needed(other.moves(other.neutral_kw), self.writer.held, every=True) + writes
                )
        if any(write.stored for write in writes) and not self.writer.affords(writes, SAFE_RESERVE):
            raise Spent
        await self._send(actuator, writes)
        actuator.armed, actuator.lapse = True, lapse
        actuator.refused = actuator.spent = False

    async def _send(self, actuator: Actuator, writes: Sequence[Write]) -> None:
        writer = self.writer
        if not actuator.armed and (cells := writer.unrecorded(writes)):
            found: dict[int, int] = {}
            for each in (*self._sharing_flag(actuator), actuator):
                found |= each.as_found(writer.held | self.changed(each))
            # What an earlier gateway left forced is put right too, though we need not write it now.
            cells += [cell for cell, word in found.items() if writer.held.get(cell, word) != word]
            # So are those that change later, or by the way.
            later = (mode for mode in actuator.control.setup if mode.to_charge)
            cells += writer.names((*later, *actuator.control.keep))
            if new := {cell: found[cell] for cell in cells if cell in found}:
                await writer.record(new)
        actuator.known = False
        await writer.write(writes)
        actuator.known = True

    async def _rest(self, actuator: Actuator, lapse: Lapse | None) -> None:
        """With the budget spent, a control waits in its safe state."""
        if not actuator.spent:
            log.warning(
                "%s: its `%s` has had its %d writes for the day, and rests in its safe state",
                self._settings.name,
                actuator.name,
                self.writer.daily_writes,
            )
        actuator.spent, actuator.refused, actuator.armed = True, True, False
        held_kw, stores = self.held_kw, actuator.name == "target"
        if actuator is self.battery:
            held_kw = held_battery_kw(self.nameplate, held_kw)
        as_pv = under_order(replace(self._settings, kind="pv"), held_kw)
        kw = safe_kw(as_pv, self.nameplate) if actuator.name == "limit" else 0.0
        if not stores or held_kw < math.inf:
            writes = actuator.plan(kw, lapse, renew=False, rearm=False)
            if self.writer.affords(writes, RELEASE_RESERVE):
                await self._send(actuator, writes)
                return
        if stores:
            await self.give_back(actuator)

    def _may_release(self, actuator: Actuator, command: Command) -> bool:
        """Not a limit that would then pass the command's, nor a flag that such a limit needs."""
        limit = self.controls.on.get("limit")
        if command.p_kw is None or limit not in (actuator, *self._sharing_flag(actuator)):
            return True
        assert limit is not None
        found_kw = limit.in_force_kw(self.writer.held | self.changed(limit))
        return found_kw is not None and found_kw <= command.p_kw + limit.resolution_kw

    async def ease(self, command: Command) -> None:
        """Let the output get where it is going before the device's slow ramps are put back."""
        longest_s = 0.0
        for actuator, release in ((self.p, command.release_p), (self.q, command.release_q)):
            if not (actuator and release and actuator.control.settle_s and self.changed(actuator)):
                continue
            await self.look(actuator)
            found_kw = actuator.in_force_kw(self.writer.held | self.changed(actuator))
            if self._may_release(actuator, command) and actuator.is_on(self.writer.held):
                kw = actuator.neutral_kw if found_kw is None else found_kw
                with contextlib.suppress(Refused):
                    await self._send(actuator, actuator.moves(kw))
                    longest_s = max(longest_s, actuator.control.settle_s)
        if longest_s:
            await self._settle(longest_s)

    def _sharing_flag(self, actuator: Actuator) -> list[Actuator]:
        flag = actuator.control.enable
        others = (other for other in self.controls.every.values() if other is not actuator)
        return [other for other in others if flag and other.control.enable == flag]

    def _note_refusal(self, actuator: Actuator, error: DeviceError) -> None:
        if not any(each.refused for each in self.controls.on.values()):
            log.warning("%s: %s. Allow Modbus control on it", self._settings.name, error)
        actuator.refused = True
