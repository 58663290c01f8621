"""A count that can be awaited, so that the bench and the tests wait on work and not on time."""

import asyncio


class Progress:
    """How many times a service has finished some piece of work."""

    def __init__(self) -> None:
        self.count = 0
        self._moved = asyncio.Event()

    def add(self) -> None:
        self.count += 1
        self._moved.set()

    async def reached(self, count: int) -> None:
        while self.count < count:
            self._moved.clear()
            await self._moved.wait()
