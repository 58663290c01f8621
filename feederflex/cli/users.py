"""The dashboard's users: `user`."""

import os
import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from protocol.errors import InputError


def user(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The controller's settings.")],
    action: Annotated[
        Literal["list", "add", "remove"], typer.Argument(metavar="list|add|remove")
    ] = "list",
    name: Annotated[str | None, typer.Argument(metavar="NAME")] = None,
    role: Annotated[
        Literal["viewer", "operator"] | None,
        typer.Option(help="An operator also gives orders. A new user is a viewer by default."),
    ] = None,
) -> None:
    """List, add or remove the dashboard's users. Adding one again sets a new password.

    The password is asked for, or read from standard input if that is no terminal.
    """
    from controller.settings import ControllerSettings
    from controller.web.users import User, as_name, read_users, write_users
    from runtime.settings import load_settings

    path = load_settings(config, ControllerSettings).web.users_file
    if path is None:
        raise InputError(
            f'{config}: logins are off. Under [web], add `users_file = "state/users.toml"`, '
            "and restart the controller once there is a user."
        )
    users = read_users(path) if os.path.lexists(path) else {}
    if action == "list":
        print("\n".join(f"{each}  {users[each].role}" for each in users) or "There is no user.")
        return
    if not (name := as_name(name or "")):
        raise InputError(f"Say whom to {action}: feederflex user {config} {action} NAME")
    if action == "add":
        known = users.get(name)
        users[name] = User.new(role or (known.role if known else "viewer"), _password())
        done = f"{'Changed' if known else 'Added'} the {users[name].role} {name}"
    elif users.pop(name, None):
        done = f"Removed {name}"
    else:
        raise InputError(f"{path} has no user `{name}`. It has: {', '.join(users) or 'none'}.")
    write_users(users, path)
    print(f"{done}, in {path}.")


def _password() -> str:
    if sys.stdin.isatty():
        return str(typer.prompt("Password", hide_input=True, confirmation_prompt=True))
    try:
        return sys.stdin.buffer.readline().decode("utf-8-sig").rstrip("\r\n")
    except UnicodeDecodeError:
        raise InputError("The password on standard input is not UTF-8 text.") from None


COMMANDS = (user,)
