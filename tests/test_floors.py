"""The pins that `make floors` installs."""

import pytest

from support.floors import declared, pins


def project(*dependencies, **extras):
    return {"dependencies": dependencies, "optional-dependencies": extras}


def test_whatever_users_install_has_one_floor():
    assert len(pins(declared())) >= len(declared()["dependencies"])


def test_a_pin_is_the_floor_without_extras_ceilings_or_markers():
    given = project("b[x,y]>=1.2,<2", "a>=3; python_version >= '3.9'", dev=["tool", "c>=4"])
    assert pins(given) == ["a==3", "b==1.2", "c==4"]


def test_a_missing_or_second_floor_is_refused():
    with pytest.raises(ValueError, match="a in plot has no floor"):
        pins(project(plot=["a; python_version >= '3.9'"]))
    with pytest.raises(ValueError, match="two floors"):
        pins(project("a>=1", plot=["a>=2"]))
