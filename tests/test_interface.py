import json

import pytest

from tests.interface import RECORD, breaks, current


def test_programs_written_against_the_record_keep_working():
    recorded, now = json.loads(RECORD.read_text()), current()
    assert breaks(recorded, now) == []
    assert now == recorded, "Record the additions with: python -m tests.interface"


@pytest.mark.parametrize(
    ("now", "broken"),
    [
        ({"f": ["a", "b=1", "c=0", "*d=2", "*e=3"]}, False),
        ({"f": ["a=None", "b=1", "*d=2"]}, False),
        ({"f": ["a", "b", "*d=2"]}, True),
        ({}, True),
        ({"f": ["a", "b=2", "*d=2"]}, True),
        ({"f": ["a", "c=0", "b=1", "*d=2"]}, True),
        ({"f": ["a", "b=1", "*d=2", "*e"]}, True),
    ],
)
def test_what_counts_as_a_break(now, broken):
    assert bool(breaks({"f": ["a", "b=1", "*d=2"]}, now)) == broken
