"""Which orders are taken, and what two controllers' books come to."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from controller.realtime.orders.book import FRESH_S, MOST_CLOSED, MOST_STANDING, OrderBook
from protocol.errors import InputError
from protocol.messages import decode, encode
from protocol.orders import Orders
from tests.orders.rig import order

INVERTERS = {"pv-4", "x" * 64}


def take(book, action="stop", **fields):
    given_order = order(action, **fields)
    return book.take(given_order, INVERTERS, given_order.ts).order


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"reason": " "}, "needs its reason"),
        ({"reason": "a\nWARNING forged"}, "one line"),
        ({"author": "a" * 65}, "needs its author"),
        ({"action": "cap"}, "needs a limit"),
        ({"limit_kw": 5.0}, "no other order takes one"),
        ({"action": "cap", "limit_kw": -1.0}, "from 0 up"),
        ({"action": "cap", "limit_kw": math.nan}, "from 0 up"),
        ({"action": "halt"}, "`action` cannot be 'halt'"),
        ({"device": "pv-5"}, "no inverter `pv-5`"),
        ({"device": "<b>"}, "`device` cannot be"),
        ({"action": "balancing-off", "device": "pv-4"}, "takes no device"),
        ({"action": "lift"}, "needs the id"),
        ({"action": "lift", "lifts": "abc"}, "No order abc stands"),
        ({"until_ts": 0.0}, "end has passed"),
        ({"until_ts": math.nan}, "`until_ts` cannot be"),
        ({"ts": -FRESH_S - 1}, "stale"),
        ({"ts": FRESH_S + 1}, "stale"),
    ],
)
def test_an_unsound_order_is_refused_in_plain_words(fields, message):
    book = OrderBook()
    with pytest.raises(InputError, match=message):
        book.take(order(**fields), INVERTERS, 0.0)
    assert not book.standing


def test_no_order_counts_twice_on_this_controller_or_the_next():
    book, heir = OrderBook(), OrderBook()
    stop = take(book)
    lift = order("lift", lifts=stop.id)
    assert book.take(lift, INVERTERS, 1.0) == ("lifted", stop, 1.0, lift)
    heir.merge(book.written(1, 0.0))
    for each in (book, heir):
        for replayed in (stop, lift):
            with pytest.raises(InputError, match="given before"):
                each.take(replayed, INVERTERS, 2.0)
        assert not each.standing


def test_an_order_ends_at_its_end():
    book = OrderBook()
    lasting, brief = take(book, ts=-1.0), take(book, until_ts=60.0)
    assert not book.expire(59.0)
    assert book.expire(63.0) == [("ended", brief, 60.0, None)]
    assert book.standing == (lasting,)


@given(st.lists(st.tuples(st.sampled_from(["give", "lift", "hear"]), st.booleans())))
def test_books_that_were_apart_lose_no_order_and_revive_none(history):
    books, expected = (OrderBook(), OrderBook()), set()
    for deed, which in history:
        book, other = books[which], books[not which]
        if deed == "give":
            expected.add(take(book))
        elif deed == "hear":
            book.merge(other.written(1, 0.0))
        elif book.standing:
            expected.discard(take(book, "lift", lifts=book.standing[0].id))
    for book, other in (books, books[::-1]):
        book.merge(other.written(1, 0.0))
        assert set(book.standing) == expected


def test_an_order_lifted_too_long_ago_to_be_remembered_is_not_revived():
    book, old = OrderBook(), OrderBook()
    lasting, stop = take(book, ts=-1.0), take(book)
    old.merge(book.written(1, 0.0))
    for ts in range(1, MOST_CLOSED // 2 + 3):
        take(book, "lift", lifts=stop.id, ts=ts)
        stop = take(book, ts=ts)
    book.merge(old.written(1, 0.0))
    old.merge(book.written(1, 0.0))
    assert book.standing == old.standing == (lasting, stop)


def test_the_fullest_book_fits_in_a_message_and_still_takes_a_stop():
    book, ts = OrderBook(), 1e9 + 1 / 3
    closed_ts = {f"{number:016}": ts - 1 for number in range(MOST_CLOSED)}
    book.merge(Orders(seq=1, ts=ts, standing=(), closed_ts=closed_ts))
    longest = {"author": "🔌" * 64, "reason": "🔌" * 200, "ts": ts, "until_ts": ts + 1}
    for _ in range(MOST_STANDING):
        take(book, "cap", device="x" * 64, limit_kw=1 / 3, **longest)
    with pytest.raises(InputError, match="Lift one"):
        take(book, "local")
    take(book, **longest)
    assert decode(encode(book.written(1, ts)), Orders).standing == book.standing
