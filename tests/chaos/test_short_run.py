import pytest

from support.chaos.run import run
from support.chaos.schedule import KINDS, OF_SEVERAL_BROKERS, ONE_OF_EACH

SETTINGS = ("", 'session_timeout = "6s"\n')


@pytest.mark.apache
@pytest.mark.timeout(600)
def test_every_record_counts_once_through_one_fault_of_each_kind(tmp_path):
    print(f"Logs are in {tmp_path}")
    report = run(tmp_path, 0, ONE_OF_EACH, records=200_000, rate=2000, settings=SETTINGS, brokers=1)
    print(report)
    assert report.problems == []
    assert set(report.faults) == set(KINDS) - set(OF_SEVERAL_BROKERS)
    assert report.looks > 0
    assert report.bad_records > 0
