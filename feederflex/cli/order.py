"""`order`: an operator's word, which goes before the prices."""

import datetime as dt
import enum
import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from msgspec.structs import replace
from typer import Argument, Option

from feederflex.cli import terminal
from protocol.errors import FeederflexError, InputError
from protocol.orders import ID_PATTERN, Action, Answer, Order, checked, new_id

if TYPE_CHECKING:
    from feederflex.operating import Line

LIST, ALL = "list", "all"
Verb = enum.StrEnum("Verb", {name: name for name in (*Action, LIST)})  # type: ignore[misc]

_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}
_KW = {"": 1.0, "kw": 1.0, "mw": 1e3}


def order(
    action: Annotated[Verb, Argument(metavar="ACTION", help=f"One of {', '.join(Verb)}.")],
    value: Annotated[
        str | None,
        Argument(metavar="VALUE", help="A cap, like 500kW or 1.2MW. To lift, an id or `all`."),
    ] = None,
    device: Annotated[
        str | None, Option(metavar="NAME", help="One inverter. By default the whole feeder.")
    ] = None,
    reason: Annotated[str, Option(metavar="TEXT", help="Why. Only `list` needs none.")] = "",
    lasting: Annotated[
        str | None, Option("--for", metavar="TIME", help="End it after 90s, 20min, 2h or 3d.")
    ] = None,
    until: Annotated[
        str | None, Option(metavar="TIME", help="End it at a time like 2026-06-21T16:00+02:00.")
    ] = None,
    site: Annotated[
        Path,
        Option(
            metavar="PATH", envvar="FEEDERFLEX_SITE", help="A site, or an operator's settings file."
        ),
    ] = Path(),
    author: Annotated[
        str | None, Option("--as", metavar="NAME", help="Which operator, if the site has several.")
    ] = None,
    wait: Annotated[bool, Option(help="Wait for readings that show the effect.")] = True,
    timeout: Annotated[
        float, Option(metavar="SECONDS", min=0.1, max=3600, help="For each answer.")
    ] = 30.0,
) -> None:
    """Cap or stop generation, go to local control, turn balancing off, or lift such an order."""
    from feederflex.operating import calling, find_operator

    settings = find_operator(site, author)
    if lasting and until:
        raise InputError("Give --for or --until, and not both.")
    lasting_s, until_ts = _seconds(lasting) if lasting else None, _date(until) if until else None
    draft = None
    if action != LIST:
        draft = _draft(Action(action), value, device, settings.operator, reason)
        checked(replace(draft, until_ts=until_ts or lasting_s))
    elif value or device or lasting or until:
        raise InputError("`list` shows every order, and takes no value, device or end.")

    async def call() -> None:
        async with calling(settings, timeout) as line:
            answer = await line.ask()
            if draft:
                end_ts = answer.ts + lasting_s if lasting_s else until_ts
                answer = await _give(line, replace(draft, until_ts=end_ts), answer)
                answer = await line.effect(answer) if wait else answer
            _show(answer, readings=wait or not draft)
            if draft and draft.action is not Action.LIFT and wait:
                if answer.unmet:
                    raise FeederflexError("The order stands, but is not met.")
                if draft.id in answer.unseen:
                    raise FeederflexError(
                        "The order stands, but readings to confirm it are missing."
                    )

    terminal.run(call())


def _draft(
    action: Action, value: str | None, device: str | None, author: str, reason: str
) -> Order:
    if not reason:
        raise InputError('Say why, with --reason "TEXT". It is kept with the order.')
    if value is not None and action not in (Action.CAP, Action.LIFT):
        raise InputError(f"`{action}` takes no value. For one inverter, give --device {value}.")
    if action is Action.CAP and not value:
        raise InputError("A cap needs a limit. Write it like `order cap 500kW`.")
    if action is Action.LIFT and not re.match(ID_PATTERN, value or ""):
        raise InputError("A lift needs the id of an order, as `order list` shows it, or `all`.")
    return Order(
        id=new_id(),
        action=action,
        device=device,
        limit_kw=_kw(value) if value and action is Action.CAP else None,
        lifts=value if action is Action.LIFT else None,
        author=author,
        reason=reason,
        ts=0.0,
    )


async def _give(line: "Line", draft: Order, answer: Answer) -> Answer:
    orders = [draft]
    if draft.lifts == ALL:
        orders = [replace(draft, id=new_id(), lifts=each.id) for each in answer.standing]
    for each in orders:
        lifted = next((old for old in answer.standing if old.id == each.lifts), None)
        answer = await line.give(each, answer)
        print(
            f"Lifted {lifted.id}: {lifted}." if lifted else f"Taken as {each.id}: {each}.",
            flush=True,
        )
    return answer


def _show(answer: Answer, *, readings: bool) -> None:
    if readings:
        export = "is not metered" if answer.export_kw is None else f"is {answer.export_kw:.0f} kW"
        given = "No inverter reports"
        if answer.p_kw is not None:
            given = f"The inverters that report give {answer.p_kw:.0f} kW"
        print(f"{given}, and the export {export}.")
    for note in filter(None, (answer.unmet if readings else None, *answer.caveats)):
        print(note)
    print("These orders stand:" if answer.standing else "No order stands.")
    for each in answer.standing:
        end = "until it is lifted" if each.until_ts is None else f"until {_time(each.until_ts)}"
        print(f"  {each.id}  {each}, {end}. By {each.author} at {_time(each.ts)}: {each.reason}")


def _kw(text: str) -> float:
    if found := re.fullmatch(r"(\d+\.?\d*|\.\d+) ?([km]w)?", text.lower()):
        return float(found[1]) * _KW[found[2] or ""]
    raise InputError(f"The cap is {text!r}. Write it like 500kW or 1.2MW.")


def _seconds(text: str) -> float:
    found = re.fullmatch(r"(\d{1,6}\.?\d*) ?([a-z]+)", text.lower())
    if not (found and found[2] in _SECONDS and float(found[1])):
        raise InputError(f"--for is {text!r}. Write it like 90s, 20min, 2h or 3d.")
    return float(found[1]) * _SECONDS[found[2]]


def _date(text: str) -> float:
    try:
        if (moment := dt.datetime.fromisoformat(text)).tzinfo:
            return moment.timestamp()
    except ValueError:
        pass
    raise InputError(f"--until is {text!r}. Give a date, time and zone: 2026-06-21T16:00+02:00.")


def _time(ts: float) -> str:
    return f"{dt.datetime.fromtimestamp(min(ts, 2e11), dt.UTC):%Y-%m-%d %H:%M:%S} UTC"


COMMANDS = (order,)
