import pytest

from sketchpipe.app._tools.local.env_file import write_addresses
from sketchpipe.schemas.errors import ConfigError


def test_a_file_of_addresses_alone_comes_and_goes(tmp_path):
    write_addresses(tmp_path / "env", {"SKETCHPIPE_URL": "a"})
    assert (tmp_path / "env").read_text() == "SKETCHPIPE_URL=a\n"
    write_addresses(tmp_path / "env", {})
    assert not list(tmp_path.iterdir())


def test_a_projects_own_lines_and_permissions_are_kept(tmp_path):
    path = tmp_path / ".env"
    path.write_text("SKETCHPIPE_URL=old\nSKETCHPIPE_TOKEN=mine")
    path.chmod(0o600)
    write_addresses(path, {"SKETCHPIPE_URL": "new"})
    assert path.read_text() == "SKETCHPIPE_TOKEN=mine\nSKETCHPIPE_URL=new\n"
    write_addresses(path, {})
    assert path.read_text() == "SKETCHPIPE_TOKEN=mine\n"
    assert path.stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("name", [".", "missing/env"])
def test_a_bad_path_is_refused_before_there_is_anything_to_write(tmp_path, name):
    with pytest.raises(ConfigError, match="cannot write"):
        write_addresses(tmp_path / name, {})


def test_an_old_address_behind_a_byte_order_mark_is_replaced(tmp_path):
    (path := tmp_path / ".env").write_text("SKETCHPIPE_URL=old\nA=1\n", "utf-8-sig")
    write_addresses(path, {"SKETCHPIPE_URL": "new"})
    assert path.read_bytes() == b"A=1\nSKETCHPIPE_URL=new\n"


def test_a_file_in_utf_16_is_refused_and_left_as_it_was(tmp_path):
    (path := tmp_path / ".env").write_bytes(content := "A=1\r\n".encode("utf-16"))
    with pytest.raises(ConfigError, match="UTF-16"):
        write_addresses(path, {"SKETCHPIPE_URL": "new"})
    assert path.read_bytes() == content
