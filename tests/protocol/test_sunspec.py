import asyncio
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st
from sunspec2.device import get_model_def

from protocol.sunspec import END, MARKER, POINTS, Point, SunSpecModel, split_devices, walk
from protocol.sunspec.chain import MOST_MODELS

BASE = 40000
WORDS = st.integers(0, 0xFFFF)


def walked(words, base=BASE):
    """The models in these registers, and the number of requests that it took."""
    requests = []

    async def read(address, count):
        assert 0 <= address <= 0x10000 - count
        requests.append(address)
        found = words[address - base : address - base + count]
        return found if len(found) == count else None

    return asyncio.run(walk(read, base)), len(requests)


def chain(*models, end=(END, 0)):
    body = [word for number, length in models for word in (number, length, *[50] * length)]
    return [*MARKER, *body, *end]


@pytest.mark.parametrize("number", POINTS)
def test_points_are_where_pysunspec2_has_them(number):
    standard, offset = {}, 0
    group = get_model_def(number)["group"]
    repeating = group["groups"][0]["points"] if number == 302 else []
    for point in group["points"] + repeating:
        standard[point["name"]] = (offset, point)
        offset += point["size"]
    plain = {"enum16": "uint16", "bitfield16": "uint16", "bitfield32": "uint32"}
    for name, ours in POINTS[number].items():
        offset, point = standard[name]
        scale = standard[point["sf"]][0] if "sf" in point else None
        assert ours == (offset, plain.get(point["type"], point["type"]), scale), name


@given(
    st.lists(st.tuples(st.integers(101, 899), st.integers(1, 300)), max_size=12),
    st.sampled_from([(END, 0), (0,), (0, 0), ()]),
    st.sampled_from([0, 40000, 50000]),
)
def test_a_chain_is_found_whole_however_it_ends(models, end, base):
    models = [(1, 66), *models]
    found, _ = walked(chain(*models, end=end), base)
    assert [(model.id, model.length) for model in found] == models


@given(WORDS.filter(lambda length: length < 60_000 - BASE), st.sampled_from([65, 66]))
def test_a_wrong_length_of_model_1_is_mended(claimed, real):
    words = chain((1, real), (103, 50), (123, 24))
    words[3] = claimed
    found, _ = walked(words)
    lands_on_a_header = claimed in (real + 52, real + 78)
    assert lands_on_a_header or [model.id for model in found] == [1, 103, 123]


@given(st.lists(WORDS | st.integers(0, 4), max_size=600), st.sampled_from([0, BASE, 65_400]))
def test_any_registers_give_a_bounded_orderly_walk(words, base):
    found, requests = walked([*MARKER, *words], base)
    assert requests <= 3 * MOST_MODELS + 1
    assert [model.address for model in found] == [base + 2, *(m.end for m in found)][:-1]
    for model in found:
        assert model.id not in (0, END) and model.end <= 0x10000
        for point in filter(None, map(model.point, POINTS.get(model.id, ()))):
            assert model.address + 2 <= point.span.start < point.span.stop <= model.end


def test_an_endless_chain_is_cut_short():
    assert len(walked([*MARKER, *[7, 0] * 5000])[0]) == MOST_MODELS


def test_each_model_1_starts_a_device():
    found, _ = walked(chain((1, 65), (103, 50), (1, 65), (203, 105)))
    assert [[model.id for model in device] for device in split_devices(found)] == [
        [1, 103],
        [1, 203],
    ]


def test_a_point_whose_scale_factor_lies_beyond_the_model_is_absent():
    assert SunSpecModel(103, 0, 14).point("W").scale_address == 15
    assert SunSpecModel(103, 0, 13).point("W") is None


@pytest.mark.parametrize(
    ("kind", "words"),
    [
        ("int16", [0x8000, 0]),
        ("uint16", [0xFFFF, 0]),
        ("int32", [0x8000, 0, 0]),
        ("uint32", [0xFFFF, 0xFFFF, 0]),
        ("float32", [0x7FC0, 0, 0]),
        ("float32", [0x7F80, 0, 0]),
        ("int16", [5, 0x8000]),
        ("int16", [5, 11]),
    ],
)
def test_sentinels_and_absurd_scale_factors_are_unknown(kind, words):
    point = Point(address=0, type=kind, scale_address=len(words) - 1)
    assert point.decode(dict(enumerate(words))) is None


@given(
    st.sampled_from(["int16", "uint16", "int32", "uint32", "float32"]),
    st.booleans(),
    st.floats(allow_nan=False),
)
def test_no_number_is_written_as_a_sentinel_or_wraps_round(kind, low_word_first, number):
    point = Point(address=0, type=kind, low_word_first=low_word_first)
    back = point.decode(dict(enumerate(point.encode(number))))
    assert back * math.copysign(1, number) >= 0
    if 0 <= number < 32767:
        assert back == pytest.approx(number, abs=0.5)


def test_text_is_cut_at_a_nul_and_cannot_steer_a_terminal():
    octets = b"Maker\x1b[2J \0stale".ljust(32, b"\0")
    registers = {2 + i: int.from_bytes(octets[2 * i : 2 * i + 2]) for i in range(16)}
    assert SunSpecModel(1, 0, 66).text("Mn", registers) == "Maker[2J"
