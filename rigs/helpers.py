import asyncio
import subprocess
import sys

FEEDERFLEX = [sys.executable, "-m", "feederflex"]


def feederflex(*arguments, **options):
    """Run the command as a user would."""
    command = [*FEEDERFLEX, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, **options)


async def until(condition, timeout_s=60):
    """Wait until `condition()` is true, and return its value."""
    async with asyncio.timeout(timeout_s):
        while not (value := condition()):
            await asyncio.sleep(0.002)
    return value
