"""The dir source."""

import os

import pytest
from helpers import GROUP, MIB, Hammer

import covey
from covey.testing import ClusterError


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "secret").write_text("outside")
    (tmp_path / "files/sub").mkdir(parents=True)
    (tmp_path / "files/sub/secret").write_text("inside")
    return tmp_path / "files"


@pytest.fixture
def cache(folder, serve_source):
    return serve_source({"type": "dir", "path": folder}, max_value=3 * MIB).client


def test_files_are_values_and_all_else_is_not_found(folder, cache):
    files = {b"empty": b"", b"a b\xff": bytes(range(256)), b"large": os.urandom(3 * MIB)}
    for name, content in files.items():
        (folder / os.fsdecode(name)).write_bytes(content)
    (folder / "link").symlink_to("sub/../empty")
    (folder / "dangling").symlink_to("absent")
    os.mkfifo(folder / "fifo")
    absent = ["absent", "sub", ".", "fifo", "dangling", "empty/x", b"empty\0", "x" * 4096]
    assert cache.get_many(GROUP, [*files, "link", *absent]) == files | {"link": b""}


def test_a_file_past_max_value_is_too_large(folder, cache):
    with open(folder / "huge", "wb") as file:
        file.truncate(100_000 * MIB)
    with pytest.raises(covey.TooLargeError):
        cache.get(GROUP, "huge")


def test_no_key_or_link_leads_outside(folder, cache):
    (folder / "relative").symlink_to("../secret")
    (folder / "absolute").symlink_to(folder.parent / "secret")
    (folder / "up").symlink_to("..")
    keys = ["..", "../secret", "../absent", "sub/../../secret", str(folder.parent / "secret")]
    for key in [*keys, "relative", "absolute", "up/secret"]:
        with pytest.raises(covey.SourceError, match="leads outside the folder"):
            cache.get(GROUP, key)


def test_a_link_that_is_being_swapped_never_leads_outside(folder, cache):
    def swap():
        for target in ("sub", ".."):
            (folder / "next").symlink_to(target)
            (folder / "next").rename(folder / "door")

    seen = set()
    with Hammer(swap):
        for _ in range(2000):
            try:
                seen.add(cache.get(GROUP, "door/secret"))
            except covey.SourceError:
                continue
            cache.delete(GROUP, "door/secret")
    assert seen - {None} == {b"inside"}


def test_the_folder_may_come_after_the_node(folder, serve_source):
    cache = serve_source({"type": "dir", "path": folder.with_name("later")}).client
    with pytest.raises(covey.SourceError, match="cannot open the folder"):
        cache.get(GROUP, "sub/secret")
    folder.rename(folder.with_name("later"))
    assert cache.get(GROUP, "sub/secret") == b"inside"


def test_a_file_is_refused_as_the_folder(folder, serve_source):
    with pytest.raises(ClusterError, match="is not a folder"):
        serve_source({"type": "dir", "path": folder / "sub/secret"})
