import pytest

from sketchpipe.app._settings import load_config
from sketchpipe.schemas.errors import ConfigError


@pytest.mark.parametrize(
    ("text", "ending"),
    [
        ('# a\r\nname =\u00a0"a"', "U+00A0 NO-BREAK SPACE"),
        ("name = \u201ca\u201d", "U+201C LEFT DOUBLE QUOTATION MARK"),
        ('name = "a"\rurl = "b"', "save it with LF or CRLF"),
        ("name = a", "(at line 1, column 8)"),
        ("name =", "(at end of document)"),
    ],
)
def test_a_character_that_only_looks_right_is_named(tmp_path, text, ending):
    (path := tmp_path / "sketchpipe.toml").write_bytes(text.encode())
    with pytest.raises(ConfigError) as caught:
        load_config(path, {})
    assert str(caught.value).endswith(ending)
