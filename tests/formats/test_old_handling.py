"""The old layout of the ILRS data-handling file, which has the unit before the dates."""

import re

import pytest

from fitting.formats.detect import read_file, read_string
from jaxorb.errors import InputError


def test_the_old_layout_says_what_the_new_one_does(sample):
    old, new = (sample(name).station_effects for name in ("handling_old.snx", "handling.snx"))
    assert [old[1], old[3], old[4]] == [new[7], new[9], new[6]]
    assert [
        (rule.action, rule.value, rule.rate, rule.satellite, rule.band) for rule in (old[0], old[2], old[5])
    ] == [
        ("range", -0.012, 0, "L51", None),
        ("range", 0, 0, None, None),
        ("time", 5e-4, -2.5e-4 / 86400, None, None),
    ]


def test_a_record_out_of_its_columns_is_read_by_words(samples, sample):
    lines = (samples / "handling_old.snx").read_text().splitlines(True)
    text = re.sub(" +", "\t", "".join(lines[:2] + lines[8:9] + lines[10:]))
    assert read_string(text).station_effects == sample("handling_old.snx").station_effects[4:5]


def test_a_record_for_one_system_is_only_announced(sample):
    rule = sample("handling_old.snx", ("L51 mm   A", "L51 mm   B")).station_effects[0]
    assert rule.action == "warn" and '"B"' in rule.note


@pytest.mark.parametrize("edit", [("L51 mm", "L51 ms"), ("-12.00    0.70", " " * 14)])
def test_a_bias_needs_its_value_and_unit(sample, edit):
    with pytest.raises(InputError, match="line 4: expected a value"):
        sample("handling_old.snx", edit)


def test_the_file_of_the_fault(shared):
    rules = read_file(shared / "faults/files/handling_old_layout.snx").station_effects
    assert [(r.station, r.action, r.value) for r in rules] == [
        ("7105", "range", -0.012),
        ("7090", "time", 5e-4),
    ]
