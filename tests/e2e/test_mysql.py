"""MySQL's types and ways of connecting."""

import pytest
from helpers import GROUP
from servers import make_certificate

import covey


@pytest.fixture
def source(mariadb):
    return {"type": "mysql", "url": mariadb.url}


def test_a_row_keeps_its_types(mariadb, source, serve_source):
    mariadb.sql("""
        CREATE TABLE t (id int(5) ZEROFILL, big bigint UNSIGNED, low bigint, yes boolean,
            bits bit(12), exact decimal(6, 2) ZEROFILL, owed decimal(6, 2), short float,
            `double` double, nothing int, text text, json json, bytes blob, day date,
            moment datetime(3), size enum('S', 'M'));
        INSERT INTO t VALUES (7, 18446744073709551615, -9223372036854775808, true, 258, 0.5, -1.5,
            0.1, 0.30000000000000004, NULL, 'a"b', '{"a": [1]}', 0x00ff, '2020-02-29',
            '2020-02-29 01:02:03.456', 'M')""")
    row = serve_source(source | {"query": "SELECT * FROM t WHERE id = ?"}).client.get(GROUP, 7)
    assert row == (
        b'{"id":7,"big":18446744073709551615,"low":-9223372036854775808,"yes":1,"bits":258,'
        b'"exact":0.50,"owed":-1.50,"short":0.1,"double":0.30000000000000004,"nothing":null,'
        b'"text":"a\\"b","json":{"a": [1]},"bytes":{"base64":"AP8="},"day":"2020-02-29",'
        b'"moment":"2020-02-29 01:02:03.456","size":"M"}'
    )


def test_binary_keys_and_values_pass_unchanged(mariadb, source, serve_source):
    keys = [bytes(range(256)), b"a\0b", b"a", b"a ", "é".encode()]
    rows = ",".join(f"(0x{key.hex()})" for key in keys)
    mariadb.sql(f"CREATE TABLE t (k varbinary(300)); INSERT INTO t VALUES {rows}")
    cache = serve_source(source | {"query": "SELECT k FROM t WHERE k = ?"}).client
    assert cache.get_many(GROUP, keys) == {key: key for key in keys}


def test_a_local_socket(mariadb, source, serve_source):
    url = f"{mariadb.url}?socket={mariadb.socket}"
    query = "SELECT host FROM information_schema.processlist WHERE id = connection_id() AND ?"
    node = serve_source(source | {"url": url, "query": query})
    assert node.client.get(GROUP, 1) == b"localhost"


CIPHER = "SELECT variable_value FROM information_schema.session_status WHERE variable_name = ?"


def test_tls_with_a_trusted_certificate(mariadb, source, serve_source):
    url = mariadb.url.replace("127.0.0.1", "localhost")
    node = serve_source(source | {"url": url, "query": CIPHER, "ca_file": mariadb.certificate})
    assert node.client.get(GROUP, "Ssl_cipher")


@pytest.mark.parametrize("fault", ["unknown", "another authority", "another name"])
def test_tls_is_verified(mariadb, source, serve_source, tmp_path, fault):
    url = mariadb.url.replace("127.0.0.1", "localhost")
    settings = {
        "unknown": {"url": url + "?ssl-mode=VERIFY_IDENTITY"},
        "another authority": {"url": url, "ca_file": make_certificate(tmp_path)[0]},
        "another name": {"ca_file": mariadb.certificate},
    }[fault]
    node = serve_source(source | {"query": CIPHER} | settings)
    with pytest.raises(covey.SourceError, match=r"(?i)certificate"):
        node.client.get(GROUP, "Ssl_cipher")
