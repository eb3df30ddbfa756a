"""The http source, against nginx."""

import os
import signal

import pytest
from helpers import GROUP, MIB, eventually, resident_bytes, sleep_for
from scripted import ScriptedServer, response
from servers import Nginx

import covey
from covey.testing import ClusterError, Port, wait_until

TOKEN = "s3cr3t-t0ken"
LOCATIONS = """
    location /echo/ { return 200 $request_uri; }
    location /told/ { return 200 "$http_x_token"; }
    location /aged/ {
        add_header Cache-Control $http_x_control always; add_header Age $http_x_age; return 200 x;
    }
    location = /code/204 { return 204; }
    location = /code/410 { return 410; }
    location = /code/500 { return 500 "the disk is full"; }
    location = /code/403 { return 403 "$http_x_token is not welcome"; }
    location = /code/400 { return 400 "$request_uri is wrong"; }
    location = /go/home { return 302 /told/; }
    location = /go/away { return 302 SECURE/told/; }
    location = /go/plain { return 302 PLAIN/told/; }
    location = /go/file { return 302 file://$document_root/secret; }
    location = /go/round { return 302 /go/round; }
    location /unsized/ { ssi on; ssi_types *; alias root/item/; }
    location /checked/ {
        alias root/item/; expires -1; gzip on; gzip_types *; gzip_min_length 1;
        access_log checked combined;
    }
    location /dated/ { alias root/item/; expires -1; etag off; access_log checked combined; }
"""


@pytest.fixture
def nginx(cleanup):
    nginx = cleanup.enter_context(Nginx(LOCATIONS))
    (nginx.root / "item/a").mkdir(parents=True)
    (nginx.root / "item/a/b").write_text("nested")
    (nginx.root / "item/bytes").write_bytes(bytes(range(256)))
    (nginx.root / "secret").write_text("outside")
    return nginx


@pytest.fixture
def serve(nginx, serve_source):
    def serve(url, group=(), **source):
        url = nginx.url + url if url.startswith("/") else url
        return serve_source({"type": "http", "url": url} | source, **dict(group))

    return serve


def test_bodies_come_over_one_connection(nginx, serve):
    cache = serve("/item/{key}", concurrency=1).client
    keys = ["bytes", "a/b", "none", "nor this"]
    assert cache.get_many(GROUP, keys) == {"bytes": bytes(range(256)), "a/b": b"nested"}
    wait_until(lambda: len(nginx.requests()) == 4, "the log")
    assert len({connection for connection, _ in nginx.requests()}) == 1


def test_a_key_is_percent_encoded(serve):
    cache = serve("/echo/{key}?again={key}").client
    keys = {"a/b": "a%2Fb", "?x#y": "%3Fx%23y", "@host": "%40host", "a b+%20": "a%20b%2B%2520"}
    keys |= {"\r\nX: y": "%0D%0AX%3A%20y", b"\xff": "%FF", "...": "...", "{key}": "%7Bkey%7D"}
    for key, sent in keys.items():
        assert cache.get(GROUP, key) == f"/echo/{sent}?again={sent}".encode()


@pytest.mark.parametrize("url", ["/item/{key}", "/item/{key}/secret", "/item/.{key}"])
def test_no_key_leaves_the_path(nginx, serve, url):
    cache = serve(url).client
    for key in [
        "..",
        ".",
        "../secret",
        "./secret",
        "a/../../secret",
        "..\\secret",
        "%2e%2e/secret",
    ]:
        try:
            assert cache.get(GROUP, key) is None
        except covey.SourceError as error:
            assert "is not sent" in str(error)
    assert cache.get(GROUP, "absent") is None


def test_a_path_key_keeps_its_slashes_and_nothing_else(serve):
    cache = serve("/echo/{+key}?again={key}").client
    assert cache.get(GROUP, "a/b c/") == b"/echo/a/b%20c/?again=a%2Fb%20c%2F"
    for key, sent in {"?#%2F": "%3F%23%252F", ".a/.../a..": ".a/.../a..", "/": "/"}.items():
        assert cache.get(GROUP, key).startswith(f"/echo/{sent}?".encode())


@pytest.mark.parametrize("placeholder", ["{key}", "{+key}"])
def test_a_dot_segment_is_refused_however_it_is_spelt(nginx, serve, placeholder):
    cache = serve("/item/" + placeholder).client
    assert cache.get(GROUP, "a/b") == b"nested"
    dots = ["..", ".", "%2e%2E", ".%2e", "%252e%252e", "%%32%65.", "..;x", ".. ", "..\0", "..?"]
    for segment in dots:
        for key in ("{}", "{}/secret", "a/{}", "a\\{}\\b", "a%2f{}%5Cb"):
            with pytest.raises(covey.SourceError, match="is not sent"):
                cache.get(GROUP, key.format(segment))
    assert len(nginx.requests()) <= 1
    assert cache.get(GROUP, "a/.#lock") is None


def test_dots_are_harmless_in_a_query(serve):
    assert serve("/echo/?q={key}").client.get(GROUP, "..") == b"/echo/?q=.."


def test_statuses(serve):
    node = serve(f"/code/{{key}}?api_key={TOKEN[::-1]}", headers={"X-Token": f"Bearer {TOKEN}"})
    assert node.client.get_many(GROUP, [204, 404, 410]) == {204: b""}
    for _ in range(2):
        with pytest.raises(covey.SourceError, match=r"answered 500.*the disk is full"):
            node.client.get(GROUP, 500)
    assert node.counter(GROUP, "load_errors") == 2
    for echoing in (400, 403):
        with pytest.raises(covey.SourceError, match=f"answered {echoing}$"):
            node.client.get(GROUP, echoing)


LIFETIMES = [
    ("public", None, 3600),
    ("max-age=100", None, 100),
    ("Max-Age=7200, public", None, 7200),
    ("s-maxage=200, max-age=100", None, 200),
    ('x="no-store, max-age=1", max-age="300"', None, 300),
    ("max-age=100", "40", 60),
    ("max-age=99999999999999999999", None, 2**31 - 1),
    ("max-age=100", "400", 0),
    ("max-age=0", None, 0),
    ("max-age=soon", None, 0),
    ("no-store", None, 0),
    ("no-cache", None, 0),
    ("max-age=100,private", None, 0),
]


def test_cache_control_sets_the_lifetime(nginx, make_cluster):
    def group(control, age, _):
        headers = {"X-Control": control} | ({"X-Age": age} if age else {})
        source = {"type": "http", "url": nginx.url + "/aged/{key}", "headers": headers}
        return {"ttl": "1h", "stale_while_revalidate": "1h", "source": source}

    cluster = make_cluster({f"g{at}": group(*case) for at, case in enumerate(LIFETIMES)}, 1)
    cluster.start()
    for at, (control, _, seconds) in enumerate(LIFETIMES):
        first, second = (cluster["a"].client.get_with_meta(f"g{at}", "key") for _ in range(2))
        assert first.ttl == pytest.approx(seconds, abs=5), control
        assert second.via == ("cache" if seconds else "source"), control


@pytest.mark.parametrize("place", ["checked", "dated"])
def test_a_file_is_sent_again_only_when_it_has_changed(cleanup, serve_source, place):
    """Over HTTP/2: compressed and with an ETag, or with only a date."""
    port = cleanup.enter_context(Port()).number
    nginx = cleanup.enter_context(Nginx(f"listen 127.0.0.1:{port} ssl http2; {LOCATIONS}"))
    source = {"type": "http", "url": f"https://localhost:{port}/{place}/{{+key}}"}
    source |= {"ca_file": nginx.certificate, "headers": {"Accept-Encoding": "gzip"}}
    cache = serve_source(source, stale_if_error="1h").client
    file, log = nginx.root / "item/file", nginx.folder / "checked"
    file.parent.mkdir()
    for modified, value in [(1000, b"old" * 1000), (2000, b"new" * 1000)]:
        file.write_bytes(value)
        os.utime(file, (modified, modified))
        for _ in range(2):
            sleep_for(0.002)
            assert cache.get(GROUP, "file") == value
    wait_until(lambda: log.read_text().count("HTTP/2.0") == 4, "the log")
    codes, sizes = zip(*(line.split()[8:10] for line in log.read_text().splitlines()), strict=True)
    assert codes == ("200", "304", "200", "304")
    assert (int(sizes[0]) < 3000) == (place == "checked")


def test_redirects_are_off_by_default(serve):
    with pytest.raises(covey.SourceError, match="302, a redirect that is not followed"):
        serve("/go/{key}").client.get(GROUP, "home")


def test_redirects_take_headers_to_no_other_origin(nginx, serve):
    headers = {"X-Token": TOKEN}
    cache = serve("/go/{key}", redirects=3, headers=headers, ca_file=nginx.certificate).client
    assert cache.get_many(GROUP, ["home", "away"]) == {"home": TOKEN.encode(), "away": b""}
    for key in ("file", "round"):
        with pytest.raises(covey.SourceError, match="not followed"):
            cache.get(GROUP, key)


def test_tls_is_never_given_up_for_a_redirect(nginx, serve):
    cache = serve(nginx.secure_url + "/go/{key}", redirects=3, ca_file=nginx.certificate).client
    assert cache.get(GROUP, "away") == b""
    with pytest.raises(covey.SourceError, match="not followed"):
        cache.get(GROUP, "plain")


@pytest.mark.parametrize("fault", ["unknown", "another name"])
def test_tls_is_verified(nginx, serve, fault):
    url = nginx.secure_url + "/item/{key}"
    if fault == "unknown":
        node = serve(url)
    else:
        node = serve(url.replace("localhost", "127.0.0.1"), ca_file=nginx.certificate)
    with pytest.raises(covey.SourceError, match="certificate"):
        node.client.get(GROUP, "bytes")


@pytest.mark.parametrize("place", ["item", "unsized"])
def test_a_body_past_max_value_is_cut_off(nginx, serve, place):
    for name, size in {"fits": MIB, "over": MIB + 1, "huge": 100_000 * MIB}.items():
        with open(nginx.root / "item" / name, "wb") as file:
            file.truncate(size)
    node = serve(f"/{place}/{{key}}", {"max_value": MIB})
    assert node.client.get(GROUP, "fits") == bytes(MIB)
    for name in ("over", "huge"):
        with pytest.raises(covey.TooLargeError):
            node.client.get(GROUP, name)
    assert resident_bytes(node, "VmHWM") < 1000 * MIB


def test_the_server_may_be_down_at_the_start_and_restart_later(nginx, serve):
    nginx.stop()
    node = serve(nginx.url.replace("//", f"//user:{TOKEN}@") + "/item/{key}", concurrency=1)
    with pytest.raises(covey.SourceError, match="connect") as raised:
        node.client.get(GROUP, "a/b")
    nginx.start()
    assert eventually(lambda: node.client.get(GROUP, "a/b")) == b"nested"
    nginx.stop()
    nginx.start()
    assert node.client.get(GROUP, "bytes") == bytes(range(256))
    assert TOKEN not in node.log + str(raised.value)


def test_attempts_to_connect_are_spaced(serve, closing_server):
    cache = serve(f"https://127.0.0.1:{closing_server.port}/{{key}}").client
    for key in range(500):
        with pytest.raises(covey.SourceError):
            cache.get(GROUP, key)
    assert 0 < closing_server.connections < 100


def test_a_frozen_server_times_out(nginx, serve):
    node = serve("/item/{key}", timeout="200ms")
    nginx.send_signal(signal.SIGSTOP)
    with pytest.raises(covey.TimeoutError, match="timeout of 200ms"):
        node.client.get(GROUP, "bytes")


def test_a_stop_does_not_wait_for_the_server(nginx, serve, dial):
    node = serve("/item/{key}", timeout="10m")
    nginx.send_signal(signal.SIGSTOP)
    assert dial(node).call("get", GROUP, "bytes", {"timeout_ms": 100})[0] == "timeout"
    node.stop()


@pytest.fixture
def check_strictly(check_source):
    """Gives the complaint of `covey check --strict`, or None."""

    def check(url, proxies=(), **source):
        source = {"type": "http", "url": url + "/item/{key}"} | source
        others = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
        code, complaint = check_source(source, "--strict", env=others | dict(proxies))
        return complaint if code else None

    return check


def test_a_strict_check_connects_and_asks_for_nothing(nginx, check_strictly):
    assert check_strictly(nginx.url) is None
    assert check_strictly(nginx.secure_url, ca_file=str(nginx.certificate)) is None
    assert "certificate" in check_strictly(nginx.secure_url)
    assert nginx.requests() == []
    nginx.stop()
    complaint = check_strictly(nginx.url.replace("//", f"//user:{TOKEN}@"))
    assert "does not work" in complaint
    assert "connect" in complaint
    assert TOKEN not in complaint


def test_a_strict_check_goes_through_the_proxy(nginx, check_strictly):
    with ScriptedServer() as proxy:
        proxies = {"http_proxy": proxy.url, "https_proxy": proxy.url}
        assert check_strictly(nginx.url, proxies) is None
        assert [each.method for each in proxy.requests[nginx.url + "/"]] == ["OPTIONS"]
        proxy[nginx.url + "/"] = response(code=502)
        assert "proxy answered 502" in check_strictly(nginx.url, proxies)
        assert check_strictly(nginx.url, proxies | {"no_proxy": "127.0.0.1"}) is None
        assert nginx.requests() == []
        complaint = check_strictly(nginx.url, {"http_proxy": f"http://u:{TOKEN}#@127.0.0.1:1"})
        assert ("malformed" in complaint, TOKEN in complaint) == (True, False)
        proxy[nginx.secure_url.removeprefix("https://")] = response(code=403)
        assert "403" in check_strictly(nginx.secure_url, proxies, ca_file=str(nginx.certificate))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"url": "http://{key}.localhost/"}, "in its path or query"),
        ({"url": "http://localhost{key}"}, "in its path or query"),
        ({"url": "http://localhost{+key}/{key}"}, "in its path or query"),
        ({"url": "http://localhost/%2e%2e/{+key}"}, "cannot have . or .."),
        ({"url": "http://localhost/"}, "must have {key}"),
        ({"url": "file:///{key}"}, "must start with http"),
        ({"url": "http://localhost:port/{key}"}, "malformed"),
        ({"headers": {"X-Token": f"{TOKEN}\r\nHost: other"}}, "X-Token has a line break"),
        ({"headers": {"A b": TOKEN}}, "a header's name has only"),
        ({"headers": {"Accept": "a", "accept": "b"}}, "is repeated"),
        ({"headers": [TOKEN]}, "must be a map"),
        ({"ca_file": "absent.pem"}, "cannot read ca_file"),
    ],
)
def test_a_mistake_is_refused_at_the_start(serve_source, settings, message):
    with pytest.raises(ClusterError, match=message) as raised:
        serve_source({"type": "http", "url": "http://localhost/{key}"} | settings)
    assert TOKEN not in str(raised.value)
