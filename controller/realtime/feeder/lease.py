"""Which of several controllers steers a feeder.

Each tick a controller publishes a claim, unless it has heard a better one. It steers only while
its own claims come back from the broker. A holder counts its lease from sending and its rivals
count it from hearing, so it has stopped before they start.
"""

import math

from protocol.messages import Claim

LEASE_TICKS = 3


class Lease:
    """Times are monotonic."""

    def __init__(self, epoch: int, tick_s: float) -> None:
        self.holding = False
        self.unanswered = 0
        """How many claims have gone out since one came back."""
        self.contested = False
        """Whether the rival has renewed its claim. One alone may be what a crashed run left."""
        self._epoch = epoch
        self._valid_s = LEASE_TICKS * tick_s
        self._tick_s = tick_s
        self._seq = 0
        self._sent_s: dict[int, float] = {}
        self._ours_until_s = -math.inf
        self._rival: Claim | None = None
        self._rival_until_s = -math.inf

    def hear(self, claim: Claim, now_s: float) -> None:
        if claim.epoch == self._epoch:
            if claim.seq in self._sent_s:
                self.unanswered = 0
                until_s = self._sent_s[claim.seq] + self._valid_s - self._tick_s / 2
                self._ours_until_s = max(self._ours_until_s, until_s)
        elif (
            self._rival is None
            or now_s >= self._rival_until_s
            or claim.epoch == self._rival.epoch
            or (claim.holding, claim.epoch) > (self._rival.holding, self._rival.epoch)
        ):
            before = self._rival if now_s < self._rival_until_s else None
            self.contested = before is not None and (
                self.contested or (before.epoch, before.seq) != (claim.epoch, claim.seq)
            )
            self._rival, self._rival_until_s = claim, now_s + claim.valid_s

    def renew(self, now_s: float, ts: float) -> Claim | None:
        """Call once a tick. It settles `holding`, and gives the claim to publish, if any."""
        confirmed = now_s < self._ours_until_s
        rival = self._rival if now_s < self._rival_until_s else None
        if rival and (rival.holding, rival.epoch) > (self.holding and confirmed, self._epoch):
            self.holding, self.unanswered, self._ours_until_s = False, 0, -math.inf
            self._sent_s.clear()
            return None
        self.holding = confirmed
        self.unanswered += 1
        self._seq += 1
        self._sent_s[self._seq] = now_s
        self._sent_s.pop(self._seq - LEASE_TICKS, None)
        return self._claim(ts, self._valid_s)

    def release(self, ts: float) -> Claim | None:
        """The claim that ends the lease at once, if we hold it."""
        self._seq += 1
        return self._claim(ts, 0.0) if self.holding else None

    def _claim(self, ts: float, valid_s: float) -> Claim:
        return Claim(seq=self._seq, ts=ts, epoch=self._epoch, holding=self.holding, valid_s=valid_s)
