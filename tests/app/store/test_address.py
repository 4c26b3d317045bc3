"""The forms of `redis_url`."""

import pytest

from sketchpipe.app._store.address import read_address
from sketchpipe.schemas.errors import ConfigError


@pytest.mark.parametrize(
    ("url", "cluster", "shown"),
    [
        ("redis://", False, "localhost:6379"),
        ("unix:///run/redis@1.sock?db=2", False, "/run/redis@1.sock"),
        ("redis://:s3cret,@a:1/0", False, "a:1"),
        ("rediss://me:s3cret@a:1,[::1]:2,c", True, "a:1,[::1]:2,c:6379"),
        ("redis+sentinel://a,b:2/main", False, "a:26379,b:2 (sentinels of 'main')"),
    ],
)
def test_an_address_is_shown_without_its_login(url, cluster, shown):
    address = read_address(url, cluster)
    assert address.shown == shown
    assert "s3cret" not in repr(address)


def test_the_primary_and_the_sentinels_each_get_their_own_login():
    url = "rediss+sentinel://me:p%40@a/my%20service/3?sentinel_password=q%26&ssl_ca_certs=ca.pem"
    address = read_address(url, False)
    wanted = {"username": "me", "password": "p@", "db": 3, "ssl_ca_certs": "ca.pem"}
    assert wanted.items() <= address.options.items()
    assert (address.service, address.sentinel_login) == ("my service", {"password": "q&"})


@pytest.mark.parametrize(
    ("url", "cluster", "words"),
    [
        ("redis://a:1,b:2", False, "needs redis_cluster = true"),
        ("redis://a:1,", True, "must look like"),
        ("redis://a:1,b:s3cret", True, "must look like"),
        ("redis://" + ",".join(["a"] * 33), True, "up to 32 hosts"),
        ("a:1", False, "must look like"),
        ("redis+sentinel://a:1", False, "SERVICE"),
        ("redis+sentinel://a:1/0/main", False, "SERVICE"),
        ("redis+sentinel://:s3cret/@a:1/main", False, "percent-encoded"),
        ("redis+sentinel://a:1/main", True, "redis_cluster must be false"),
        ("redis+sentinel://a/main?ssl_ca_certs=x", False, "needs rediss+sentinel://"),
        ("redis://a?sentinel_password=s3cret", False, "an option"),
    ],
)
def test_a_bad_address_is_refused_without_being_repeated(url, cluster, words):
    with pytest.raises(ConfigError) as refusal:
        read_address(url, cluster)
    assert words in str(refusal.value)
    assert "s3cret" not in str(refusal.value)
