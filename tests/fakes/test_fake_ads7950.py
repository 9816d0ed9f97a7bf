import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from packhal.fakes.ads7950 import FakeADS7950
from packhal.fakes.clock import VirtualClock
from packhal.fakes.spi import FakeSPI
from packhal.hal import ConfigError
from support.vectors import load_vectors

VECTORS = load_vectors("ads7950")
INPUTS_V = (1.25, 0.625, 1.875, 0.3125)
INVALID = 0xA5A
RECOVERY = (0x1800, 0x1800, 0x4200, 0x0000, 0x0000)
WIDEST = {12: "ADS7953", 10: "ADS7957", 8: "ADS7961"}


class Rig:
    def __init__(self, part="ADS7950", inputs_v=INPUTS_V, hz=1e6, **settings):
        self.clock = VirtualClock()
        self.chip = FakeADS7950(self.clock, part, inputs_v=inputs_v, **settings)
        self.spi = FakeSPI(self.chip, self.clock, hz=hz)

    def send(self, *words):
        reply = self.spi.exchange_frames(np.array(words, ">u2").tobytes(), 2)
        return np.frombuffer(reply, ">u2").tolist()

    def tags(self, *words):
        return [word >> 12 for word in self.send(*words)]

    def codes(self, *words):
        return [word & 0xFFF for word in self.send(*words)]

    def result_of(self, word):
        return self.send(word, 0, 0)[2]


def manual(channel, control=0):
    return 0x1800 | channel << 7 | control


def vector_words(op):
    rows = [row for row in VECTORS["command_words"] if row["op"] == op]
    return [(row["args"], [int(word, 16) for word in row["words"]]) for row in rows]


@pytest.mark.parametrize("vector", VECTORS["sequences"], ids=lambda vector: vector["name"])
def test_known_sequences(vector):
    rig = Rig(vector["part"], vector.get("inputs_v", ()))
    levels = vector.get("gpio_pins", 0) | vector.get("gpio2_pin", 0) << 2
    for number, pin in enumerate(rig.chip.gpio):
        pin.write(bool(levels >> number & 1))
    replies = rig.send(*(int(word, 16) for word in vector["tx"]))
    for index, reply in enumerate(replies):
        assert vector["top_nibble"][index] in (None, reply >> 12)
        assert "codes" not in vector or vector["codes"][index] in (None, reply & 0xFFF)
    assert rig.chip.violations == []


@pytest.mark.parametrize("vector", VECTORS["replies"], ids=lambda vector: vector["word"])
def test_known_replies(vector):
    rig = Rig(WIDEST[vector["bits"]], vref_v=vector["vref"])
    rig.chip.inputs_v[vector["channel"]] = vector["volts"]
    word = manual(vector["channel"], (vector["range"] - 1) << 6)
    assert rig.result_of(word) == int(vector["word"], 16)


@pytest.mark.parametrize(("args", "words"), vector_words("manual"))
def test_known_manual_words(args, words):
    rig = Rig("ADS7953", [0.125 * (1 + channel) for channel in range(16)])
    rig.send(0x400F)
    reply = rig.result_of(*words)
    assert rig.chip.powered_down == args.get("power_down", False)
    assert reply >> 12 == (args["gpo"] if args.get("gpio_readout") else args["channel"])
    if not rig.chip.powered_down:
        assert reply & 0xFFF == round(204.8 * (1 + args["channel"]) / args["range"])


def test_known_scan_words():
    [(mask, mask_words)] = vector_words("auto1_mask")
    [(_, auto1)] = vector_words("auto1")
    [(_, auto2)] = vector_words("auto2")
    rig = Rig("ADS7953")
    assert rig.tags(*mask_words, *auto1, *[0] * 17)[4:] == 2 * mask["channels"]
    for args, words in vector_words("auto2_last"):
        expected = [index % (args["last"] + 1) for index in range(8)]
        assert rig.tags(*words, *auto2, *[0] * 9)[3:] == expected
    assert rig.chip.violations == []


@pytest.mark.parametrize(("args", "words"), vector_words("alarm"))
def test_known_alarm_words(args, words):
    rig = Rig("ADS7953")
    rig.send(*words, 0, 0x4060)
    pin = rig.chip.gpio[0 if args["limit"] == "high" else 1]
    for beyond, raised in ((0, False), (1, True)):
        step = beyond if args["limit"] == "high" else -beyond
        rig.chip.inputs_v[args["channel"]] = (args["threshold10"] + step) * 2.5 / 1024
        rig.result_of(manual(args["channel"]))
        assert pin.read() == raised


@pytest.mark.parametrize("vector", VECTORS["alarms"])
def test_known_alarm_comparisons(vector):
    rig = Rig(inputs_v=[vector["code12"] * 2.5 / 4096])
    rig.send(0xC000, 0x2000 | vector["high10"], 0x1000 | vector["low10"], 0, 0x4060, 0)
    assert rig.chip.gpio[0].read() == vector["high_alarm"]
    assert rig.chip.gpio[1].read() == vector["low_alarm"]


@pytest.mark.parametrize("vector", VECTORS["one_bit_late"], ids=lambda vector: vector["word"])
def test_a_fast_clock_gives_the_words_that_a_real_part_gave(vector):
    logged = int(vector["word"], 16)
    rig = Rig("ADS7951", hz=8e6, isolator_delay_s=50e-9)
    rig.chip.inputs_v[vector["requested_channel"]] = (logged << 1 & 0xFFF) * 2.5 / 4096
    assert rig.result_of(manual(vector["requested_channel"])) == logged


@pytest.mark.parametrize(("hz", "intact"), [(4.27e6, True), (4.28e6, False)])
def test_two_isolator_crossings_of_50_ns_allow_4_27_mhz(hz, intact):
    assert (Rig(hz=hz, isolator_delay_s=50e-9).result_of(manual(1)) == 0x1400) == intact


@pytest.mark.parametrize("index", range(12))
def test_each_part_has_its_channels_and_bits(index):
    channels, bits = 4 * (index % 4 + 1), 12 - 2 * (index // 4)
    rig = Rig(f"ADS{7950 + index}", [9.0, -1.0])
    for scan in (0x2C00, 0x3C00):
        assert rig.tags(scan, *[0] * (channels + 2))[2:] == [*range(channels), 0]
    assert rig.result_of(manual(0)) == 0x1000 - (1 << 12 - bits)
    assert rig.result_of(manual(1)) == 0x1000


def test_a_value_is_the_input_at_its_own_chip_select():
    rig = Rig(inputs_v=[lambda time_s: time_s])
    rig.send(0)
    rig.clock.sleep(1.25 - rig.clock.now())
    assert rig.codes(0) == [2048]


def test_the_first_result_is_invalid():
    assert Rig().codes(0, 0) == [INVALID, 2048]


def test_repeating_a_restart_pins_the_scan_but_repeating_the_mode_does_not():
    assert Rig().tags(*[0x3C00] * 6)[2:] == [0, 0, 0, 0]
    assert Rig().tags(*[0x3800] * 6)[2:] == [0, 1, 2, 3]
    assert Rig().tags(*[0x3400] * 6)[2:] == [0, 1, 2, 3]


def test_entering_a_scan_restarts_it():
    assert Rig().tags(manual(2), 0, 0x2000, 0, 0, 0)[3:] == [2, 0, 1]


def test_rewriting_a_scan_register_during_its_scan():
    assert Rig().tags(0x3C00, 0, 0x9080, 0, 0, 0, 0, 0)[2:] == [0, 1, 0, 1, 2, 0]
    assert Rig().tags(0x2C00, 0x8000, 0x0009, 0, 0, 0, 0)[2:] == [0, 1, 3, 0, 3]


def test_a_reset_loses_the_next_word_and_two_results():
    rig = Rig()
    rig.send(manual(2, 0x40), 0, 0x4200)
    assert rig.codes(manual(1, 0x40), 0, 0, 0) == [INVALID, INVALID, 2048, 2048]


@given(st.lists(st.integers(0, 0xFFFF), max_size=12), st.sampled_from(["ADS7950", "ADS7961"]))
def test_the_recovery_sequence_works_from_any_state(words, part):
    rig = Rig(part)
    rig.send(*words)
    rig.chip.violations.clear()
    rig.send(*RECOVERY)
    assert rig.result_of(manual(2)) == 0x2C00
    assert rig.chip.violations == []


def test_an_alarm_sequence_swallows_words_until_its_last_and_one_more():
    rig = Rig()
    rig.send(manual(1), 0xC000, 0x4200, 0x0000, 0x3FFF)
    assert rig.tags(manual(2), manual(3), 0, 0) == [1, 1, 1, 3]


@pytest.mark.parametrize("before", [(0xC000, 0x3FFF), (0x4200,)], ids=["alarms", "reset"])
@pytest.mark.parametrize("word", [0x0000, manual(0), manual(2), 0x4010])
def test_a_lost_word_is_a_violation_unless_it_is_empty(before, word):
    rig = Rig()
    rig.send(*before, word, 0)
    assert [found.rule for found in rig.chip.violations] == ["lost-word"] * bool(word)


def test_an_alarm_is_not_latched_and_shows_in_the_next_frame():
    rig = Rig()
    rig.send(0xC000, 0xB200, 0, 0x4010)
    levels = []
    for word in (manual(2, 0x10), manual(1, 0x10), 0, 0, 0):
        levels.append((rig.tags(word)[0] & 1, rig.chip.gpio[0].read()))
    assert levels[1:] == [(0, False), (0, True), (1, False), (0, False)]


def test_an_eight_bit_part_ignores_the_low_bits_of_a_limit():
    rig = Rig("ADS7958")
    rig.send(0xC000, 0x1203, 0, 0x4040, 0)
    assert not rig.chip.gpio[1].read()
    rig.send(0xC000, 0x1204, 0, 0)
    assert rig.chip.gpio[1].read()


def test_outputs_change_at_the_next_chip_select_and_inputs_never():
    rig = Rig()
    rig.send(0x4003, manual(0, 0b0101))
    assert not rig.chip.gpio[0].read()
    rig.send(0)
    assert [pin.read() for pin in rig.chip.gpio] == [True, False, False, False]


def test_moving_the_range_pin_spoils_the_result_under_way():
    rig = Rig()
    rig.send(0x4080, manual(0, 0x40), 0)
    assert rig.codes(0) == [2048]
    rig.chip.gpio[2].write(True)
    assert rig.codes(0, 0) == [INVALID, 1024]
    rig.send(*RECOVERY)
    assert rig.codes(0) == [2048]


def test_power_down_takes_a_frame_and_waking_costs_three_results_and_the_scans():
    rig = Rig()
    rig.send(0x9040, manual(0, 0x20))
    assert not rig.chip.powered_down
    assert rig.codes(0) == [2048]
    assert rig.chip.powered_down
    assert rig.codes(manual(1), 0, 0, 0) == [INVALID, INVALID, INVALID, 1024]
    assert rig.tags(0x3C00, *[0] * 5)[2:] == [0, 1, 2, 3]


def test_gpio3_powers_down_at_once_when_assigned():
    rig = Rig()
    rig.chip.gpio[3].write(True)
    rig.send(0x4100)
    rig.chip.gpio[3].write(False)
    assert rig.chip.powered_down
    assert rig.codes(0, 0, 0) == [INVALID] * 3
    rig.chip.gpio[3].write(True)
    assert rig.codes(0, 0, 0) == [INVALID, INVALID, 2048]


def test_a_brown_out_is_healed_by_manual_words_only():
    rig = Rig()
    assert rig.result_of(manual(2, 0x40)) == 0x2600
    rig.chip.brown_out()
    assert rig.result_of(0) == 0x0800
    assert rig.result_of(manual(2, 0x40)) == 0x2600


@pytest.mark.parametrize(("level", "word"), [(False, 0x0000), (True, 0xFFFF)])
def test_a_dead_isolated_side_reads_as_one_level_and_comes_back_reset(level, word):
    rig = Rig()
    rig.chip.kill_isolated_side(level)
    assert rig.send(manual(1), 0, 0) == [word] * 3
    rig.chip.restore_isolated_side()
    assert rig.send(0, 0, 0) == [INVALID, 0x0800, 0x0800]


@pytest.mark.parametrize("frame", [b"\x18", b"\x18\x80\x18\x80"])
def test_a_frame_of_another_length_is_rejected(frame):
    rig = Rig()
    rig.spi.exchange(frame)
    assert rig.tags(0, 0, 0) == [0, 0, 0]
    assert "not 16" in rig.chip.violations[0]


@pytest.mark.parametrize(
    ("words", "settings", "reason"),
    [
        *[([nibble << 12], {}, "undefined") for nibble in (5, 6, 7, 10, 11)],
        ([manual(4)], {}, "channel 4"),
        ([0x9100], {}, "channel 4"),
        ([0xD000], {}, "channel 4"),
        ([0x8000, 0x00F0], {}, "no channel"),
        ([0x4400], {}, "DI11-10"),
        ([0x4084], {}, "left an input"),
        ([0x4001], {"package": "VQFN"}, "VQFN"),
        ([manual(0, 0x40), 0], {"supply_v": 3.3}, "Range 2"),
        ([0], {"hz": 21e6}, "SCLK"),
        ([0], {"hz": 13e6, "isolator_delay_s": 20e-9}, "SCLK"),
    ],
)
def test_what_is_undefined_is_a_violation(words, settings, reason):
    rig = Rig(**settings)
    rig.send(*words)
    [violation] = rig.chip.violations
    assert reason in violation


def test_a_vqfn_part_has_one_gpio():
    rig = Rig(package="VQFN")
    rig.send(0x400F, manual(0, 0x0F), 0)
    assert [pin.read() for pin in rig.chip.gpio] == [True]
    assert rig.chip.violations == []


def test_seeded_errors_repeat_and_stay_within_the_datasheet():
    def codes(seed):
        return np.array(Rig(seed=seed).codes(*[0] * 201)[1:])

    assert (codes(1) == codes(1)).all()
    parts = [codes(seed) for seed in range(20)]
    errors = np.array([part.mean() - 2048 for part in parts])
    assert 2 < abs(errors).max() < 3.5 + 2 / 2 + 1.5
    assert all(0.4 < part.std() < 0.75 for part in parts)


@pytest.mark.parametrize(
    "settings",
    [
        {"part": "ADS7962"},
        {"package": "DIP"},
        {"inputs_v": [0] * 5},
        {"vref_v": 3.3},
        {"isolator_delay_s": -1},
    ],
)
def test_impossible_settings_are_refused(settings):
    with pytest.raises(ConfigError):
        FakeADS7950(VirtualClock(), **settings)
