from sketchpipe.app._cli.status import _print_warnings
from sketchpipe.app._query.freshness import describe
from sketchpipe.app._state.state import PartitionId, Status
from sketchpipe.app._store.catalog import PartitionView
from sketchpipe.schemas.config import parse_config


def test_a_lag_that_no_worker_has_measured_is_called_unknown(capsys):
    stream = parse_config({}).streams["items"]
    _print_warnings(describe(stream, [], 1))
    assert "no worker has begun to read stream items: its lag is unknown" in capsys.readouterr().out
    read = PartitionView(PartitionId("items", 0), None, Status(checked_ms=1000, end=0), [])
    _print_warnings(describe(stream, [read], 1))
    assert not capsys.readouterr().out
