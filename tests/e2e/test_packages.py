"""What is installed and packaged works away from the checkout, in the ways of docs/install.md."""

import os
import re
import shlex
import shutil
import sqlite3
import ssl
import subprocess
import tarfile
from contextlib import closing
from pathlib import Path

import pytest
from helpers import GROUP
from servers import Nginx, make_certificate
from web import fetch

from covey.testing import Cluster, Port, wait_until

pytestmark = pytest.mark.unsanitized

ROOT = Path(__file__).parents[2]
UNIT = "lib/systemd/system/covey.service"


def run(*command, cwd=None, **variables):
    done = subprocess.run(
        command, cwd=cwd, env=os.environ | variables, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def blocks(page, language):
    text = (ROOT / "docs" / page).read_text()
    return re.findall(rf"^```{language}\n(.*?)^```$", text, re.DOTALL | re.MULTILINE)


def snippet(language, word):
    [found] = (block for block in blocks("install.md", language) if word in block)
    return found.strip()


def stand_in_for_the_build(folder, binary):
    """Makes folder/build, which installs the real build's files and leaves that build alone.

    Installing from the real one would overwrite its manifest, and CPack would run make there.
    """
    real = Path(os.environ.get("COVEY_BUILD_DIR", Path(binary).parent))
    (folder / "build").mkdir()
    script = (real / "cmake_install.cmake").read_text()
    script, count = re.subn(r'"[^"\n]*(?=/\$\{CMAKE_INSTALL_MANIFEST\}")', f'"{folder}', script)
    assert count
    (folder / "build/cmake_install.cmake").write_text(script)
    (folder / "build/CPackConfig.cmake").write_text(f"""
        include("{real}/CPackConfig.cmake")
        set(CPACK_INSTALL_CMAKE_PROJECTS "{folder}/build;covey;ALL;/")
        set(CPACK_CMAKE_GENERATOR Ninja)
    """)


@pytest.fixture(scope="module")
def prefix(tmp_path_factory, binary):
    folder = tmp_path_factory.mktemp("installed")
    stand_in_for_the_build(folder, binary)
    command = snippet("sh", "--install").removesuffix("/usr/local")
    run(*shlex.split(command), folder / "prefix", cwd=folder, DESTDIR="")
    return folder / "prefix"


@pytest.fixture(scope="module")
def deb(tmp_path_factory, binary):
    folder = tmp_path_factory.mktemp("deb")
    stand_in_for_the_build(folder, binary)
    run("bash", "-c", f"umask 077; {snippet('sh', 'cpack')}", cwd=folder)
    [package] = folder.glob("build/covey_*.deb")
    return package


@pytest.fixture
def unpacked(deb, tmp_path):
    run("dpkg-deb", "--raw-extract", deb, tmp_path / "root")
    return tmp_path / "root"


@pytest.fixture
def project(tmp_path):
    """A folder with example.c, the manual's program that embeds a node."""
    (tmp_path / "example.c").write_text(blocks("c-api.md", "c")[-1])
    return tmp_path


def assert_example_works(program, **variables):
    assert run(program, **variables).stdout == blocks("c-api.md", "text")[-1]


def build_with_cmake(project, *options):
    run("cmake", "-B", "out", *options, cwd=project)
    run("cmake", "--build", "out", "--parallel", str(os.cpu_count()), cwd=project)


def library_folder(prefix):
    [library] = prefix.rglob("libcovey.so")
    return library.parent


def dynamic_section(file, tag):
    return re.findall(rf"\({tag}\).*\[(.*)\]", run("readelf", "--dynamic", file).stdout)


def version_of(binary):
    return run(binary, "--version").stdout.split()[-1]


def declared_in(headers):
    text = "".join(path.read_text() for path in headers)
    return set(re.findall(r"^COVEY_API [^(;]*?(\w+)\(", text, re.MULTILINE))


def exported(library):
    symbols = run("nm", "--dynamic", "--defined-only", "--format=just-symbols", library).stdout
    return set(symbols.split())


def test_the_library_is_versioned_and_exports_just_its_api(prefix, binary):
    library, version = library_folder(prefix) / "libcovey.so", version_of(binary)
    assert library.resolve().name == f"libcovey.so.{version}"
    assert dynamic_section(library, "SONAME") == [f"libcovey.so.{version.split('.')[0]}"]

    declared = declared_in((prefix / "include/covey").iterdir())
    assert exported(library) == declared
    assert {name.split("_")[0] for name in declared} == {"covey"}


def test_the_client_library_has_the_client_alone_and_needs_little(prefix, binary):
    library = library_folder(prefix) / "libcovey-client.so"
    major = version_of(binary).split(".")[0]
    assert dynamic_section(library, "SONAME") == [f"libcovey-client.so.{major}"]
    assert exported(library) == declared_in(
        prefix / "include/covey" / name for name in ("client.h", "types.h")
    )
    allowed = r"(libzmq|libmsgpack-?c|libc|libm|libpthread|ld-linux[\w-]*)\.so.*"
    assert [
        each for each in dynamic_section(library, "NEEDED") if not re.fullmatch(allowed, each)
    ] == []


@pytest.mark.parametrize(("language", "standard"), [("c", "c11"), ("c++", "c++11")])
def test_each_header_stands_alone_and_links(prefix, tmp_path, language, standard):
    flags = [f"-std={standard}", "-Wall", "-Wextra", "-Wpedantic", "-Werror", f"-I{prefix}/include"]
    flags += [f"-L{library_folder(prefix)}", "-lcovey"]
    for header in (ROOT / "include/covey").iterdir():
        names = declared_in([header])
        uses = "".join(f"void (*use_{name})(void) = (void (*)(void)){name};\n" for name in names)
        source = f"#include <covey/{header.name}>\n{uses}int main(void) {{ return 0; }}\n"
        (tmp_path / "source").write_text(source)
        assert run("cc", "-x", language, "source", *flags, cwd=tmp_path).stderr == ""


def test_a_program_builds_through_pkg_config(prefix, project, binary):
    libraries = library_folder(prefix)
    search = {"PKG_CONFIG_PATH": f"{libraries}/pkgconfig"}
    assert run("pkg-config", "--modversion", "covey", **search).stdout.strip() == version_of(binary)
    run("bash", "-c", snippet("sh", "--libs covey)"), cwd=project, **search)
    assert_example_works(project / "example", LD_LIBRARY_PATH=libraries)


def test_a_program_builds_through_find_package_in_a_tree_that_has_moved(unpacked, project):
    lists = snippet("cmake", "find_package")
    (project / "CMakeLists.txt").write_text(lists)
    build_with_cmake(project, f"-DCMAKE_PREFIX_PATH={unpacked}/usr")
    assert_example_works(project / "out/example")
    assert dynamic_section(project / "out/example", "RUNPATH") == [str(library_folder(unpacked))]

    (project / "CMakeLists.txt").write_text(re.sub(r"covey [\d.]+", "covey 99", lists))
    with pytest.raises(AssertionError, match="considered but not accepted"):
        build_with_cmake(project)


@pytest.fixture
def client_project(tmp_path, binary):
    """A folder with example.c, the manual's client, and a check of the program built from it."""
    (tmp_path / "example.c").write_text(blocks("c-api.md", "c")[0])
    with Cluster({"scores": {}}, 1, binary=binary) as cluster:
        cluster.client().set("scores", "Tom", b"630")

        def assert_works(program, libraries, **variables):
            assert run(program, *cluster.endpoints, **variables).stdout == "Tom has 630\n"
            needed = dynamic_section(program, "NEEDED")
            assert {name.split(".")[0] for name in needed if "covey" in name} == libraries

        yield tmp_path, assert_works


def test_a_client_builds_through_pkg_config_also_with_both_libraries(prefix, client_project):
    folder, assert_works = client_project
    libraries = library_folder(prefix)
    search = {"PKG_CONFIG_PATH": f"{libraries}/pkgconfig"}
    command = snippet("sh", "--libs covey-client)")
    run("bash", "-c", command, cwd=folder, **search)
    assert_works(folder / "example", {"libcovey-client"}, LD_LIBRARY_PATH=libraries)

    both = command.replace("$(", "-Wl,--no-as-needed $(").replace("client)", "client covey)")
    run("bash", "-c", both, cwd=folder, **search)
    assert_works(folder / "example", {"libcovey-client", "libcovey"}, LD_LIBRARY_PATH=libraries)


def test_a_client_builds_through_find_package(unpacked, client_project):
    folder, assert_works = client_project
    lists = snippet("cmake", "find_package").replace("covey::covey", "covey::client")
    (folder / "CMakeLists.txt").write_text(lists)
    build_with_cmake(folder, f"-DCMAKE_PREFIX_PATH={unpacked}/usr")
    assert_works(folder / "out/example", {"libcovey-client"})


def commit_the_working_tree(repository):
    for folder in ("include", "src"):
        shutil.copytree(ROOT / folder, repository / folder)
    shutil.copy(ROOT / "CMakeLists.txt", repository)
    settings = ["user.name=test", "user.email=test@localhost", "commit.gpgsign=false"]
    git = ["git", *(word for setting in settings for word in ("-c", setting))]
    for command in (["init", "-b", "main"], ["add", "."], ["commit", "--no-verify", "-m", "Covey"]):
        run(*git, *command, cwd=repository)


def test_a_program_builds_through_fetch_content_without_the_optional_parts(project):
    commit_the_working_tree(project / "repository")
    url = (project / "repository").as_uri()
    lists = snippet("cmake", "FetchContent").replace("file:///path/to/covey", url)
    (project / "client.c").write_text(blocks("c-api.md", "c")[0])
    client = "add_executable(client client.c)\ntarget_link_libraries(client PRIVATE covey::client)"
    (project / "CMakeLists.txt").write_text(f"{lists}\n{client}\nenable_testing()\n")
    build_with_cmake(project, f"-DCOVEY_WERROR={os.environ.get('COVEY_WERROR', 'OFF')}")
    out = project / "out"
    assert_example_works(out / "example")

    cache = (out / "CMakeCache.txt").read_text()
    assert set(re.findall(r"^COVEY_WITH_\w+:BOOL=(\w+)", cache, re.MULTILINE)) == {"OFF"}
    program = out / "_deps/covey-build/covey"
    needed = " ".join(dynamic_section(program, "NEEDED"))
    assert not re.search("curl|libpq|mariadb|microhttpd|jemalloc", needed)
    with Cluster({GROUP: {"source": {"type": "dir", "path": project}}}, 1, binary=program) as bare:
        assert bare.client().get(GROUP, "example.c") == (project / "example.c").read_bytes()

    assert "Total Tests: 0" in run("ctest", "--show-only", cwd=out).stdout
    assert "Installing" not in run("cmake", "--install", out, "--prefix", project / "none").stdout
    assert not list(out.glob("CPack*"))


def test_destdir_is_no_part_of_the_installed_paths(tmp_path, binary):
    stand_in_for_the_build(tmp_path, binary)
    prefix, stage = tmp_path / "my prefix", tmp_path / "stage"
    run("cmake", "--install", "build", "--prefix", prefix, cwd=tmp_path, DESTDIR=stage)
    assert not prefix.exists()
    staged = Path(f"{stage}{prefix}")
    assert shlex.split(unit_settings(staged)["ExecStart"][0])[0] == f"{prefix}/bin/covey"
    flags = run("pkg-config", "--cflags", "covey", PKG_CONFIG_PATH=next(staged.rglob("pkgconfig")))
    assert shlex.split(flags.stdout) == [f"-I{prefix}/include"]


def test_the_man_page_has_every_command_and_flag(prefix, binary):
    page = run("man", "--warnings=w", "--local-file", prefix / "share/man/man1/covey.1")
    assert page.stderr == ""
    assert f"Covey {version_of(binary)}" in page.stdout

    def flags(text):
        return set(re.findall(r"--[a-z][a-z-]*", text))

    def section(heading):
        """As far as the next heading, which is indented less than text is."""
        found = re.search(rf"^{heading}\b.*?(?=^ {{0,3}}\S)", page.stdout, re.DOTALL | re.MULTILINE)
        assert found, heading
        return found[0]

    overview = run(binary, "--help").stdout
    assert flags(overview) <= flags(section("SYNOPSIS"))
    commands = re.findall(r"^  ([a-z]+) ", overview, re.MULTILINE)
    assert "serve" in commands
    for command in commands:
        described = section(f"   covey {command}") + section("CLIENT FLAGS")
        assert flags(run(binary, command, "--help").stdout) <= flags(described), command


def unit_settings(prefix):
    settings = {}
    for name, value in re.findall(r"^(\w+)=(.*)", (prefix / UNIT).read_text(), re.MULTILINE):
        settings.setdefault(name, []).append(value)
    return settings


def test_systemd_accepts_the_unit_and_finds_it_hardened(prefix):
    verdict = run("systemd-analyze", "verify", prefix / UNIT, MANPATH=prefix / "share/man")
    assert "covey" not in verdict.stdout + verdict.stderr
    report = run("systemd-analyze", "security", "--offline=true", prefix / UNIT).stdout
    assert float(re.search(r"Overall exposure level .*: ([\d.]+)", report)[1]) <= 1.7


def allowed_system_calls(filters):
    listing = run("systemd-analyze", "syscall-filter", SYSTEMD_COLORS="0").stdout
    groups = dict(re.findall(r"^(@\S+)\n((?: +.*\n)+)", re.sub(r" +#.*\n", "", listing), re.M))

    def expand(names):
        sets = (expand(groups[name]) if name in groups else {name} for name in names.split())
        return set().union(*sets)

    allowed = set()
    for names in filters:
        allowed = allowed - expand(names[1:]) if names[0] == "~" else allowed | expand(names)
    return allowed


def test_the_sandbox_allows_what_nodes_do(prefix, tmp_path, cleanup, postgres, mariadb):
    traced = tmp_path / "traced"
    strace = f'strace --daemonize --follow-forks --output="{tmp_path}/$$.trace"'
    traced.write_text(f'#!/bin/sh\nexec {strace} "{prefix}/bin/covey" "$@"\n')
    traced.chmod(0o755)
    with closing(sqlite3.connect(tmp_path / "empty.db")) as database:
        database.execute("PRAGMA journal_mode = WAL")
    nginx = cleanup.enter_context(Nginx("location / { return 200 key; }"))
    (tmp_path / "key").write_text("key")
    sources = [
        {"type": "dir", "path": tmp_path},
        {"type": "sqlite", "path": tmp_path / "empty.db", "query": "SELECT CAST(? AS text)"},
        {"type": "postgres", "url": postgres.url, "query": "SELECT $1::text"},
        {"type": "mysql", "url": mariadb.url, "query": "SELECT ?"},
        {"type": "http", "url": nginx.secure_url + "/{key}", "ca_file": nginx.certificate},
    ]
    groups = {source["type"]: {"source": source} for source in sources}
    subprocess.run([prefix / "bin/covey", "keygen", tmp_path / "cluster"], check=True)
    certificate, key = make_certificate(tmp_path)
    settings = {
        "down_after": "20s",
        "security": {"key": tmp_path / "cluster.key_secret"},
        "gateway": {"tls_cert": certificate, "tls_key": key},
    }
    cluster = Cluster(groups, 2, settings=settings, binary=traced)
    cluster["a"].listing["http"] = f"127.0.0.1:{cleanup.enter_context(Port()).number}"
    cluster["b"].listing["endpoint"] = cluster["b"].endpoint.replace("127.0.0.1", "localhost")
    cluster["b"].listing["bind"] = cluster["b"].endpoint
    with cluster:
        assert [cluster["a"].client.get(group, "key") for group in groups] == [b"key"] * len(groups)
        tls = ssl.create_default_context(cafile=certificate)
        assert fetch(cluster["a"], "/metrics", tls=tls).code == 200
        cluster.reload()
        pids = [node.pid for node in cluster]

    def whole_trace(pid):
        text = (tmp_path / f"{pid}.trace").read_text(errors="replace")
        return re.search(rf"^{pid} +\+\+\+ exited", text, re.MULTILINE) and text

    trace = "".join(wait_until(lambda pid=pid: whole_trace(pid), "the trace") for pid in pids)
    calls = set(re.findall(r"^\d+ +(\w+)\(", trace, re.MULTILINE))
    unit = unit_settings(prefix)
    assert calls - allowed_system_calls(unit["SystemCallFilter"]) == set()
    families = set(re.findall(r" socket(?:pair)?\((AF_\w+)", trace))
    assert {"AF_INET"} <= families <= set(unit["RestrictAddressFamilies"][0].split())
    assert not re.search(r"PROT_WRITE\|PROT_EXEC|mprotect\(.*PROT_EXEC", trace)
    assert "openat2" in calls
    assert not {"RestrictSUIDSGID", "DynamicUser"} & set(unit)  # they refuse openat2


def test_the_unpacked_deb_serves_and_reloads_as_its_unit_says(unpacked, cleanup):
    port = cleanup.enter_context(Port())
    config = unpacked / "etc/covey/covey.yaml"
    text, count = re.subn("tcp://127.0.0.1:7001", port.endpoint, config.read_text())
    assert count == 1
    config.write_text(text)

    def command(line):
        line = line.replace("$COVEY_FLAGS", "--node local").replace("$$", "$")
        return [re.sub("^/(?=usr/|etc/)", f"{unpacked}/", word) for word in shlex.split(line)]

    def ask(*words):
        return run(unpacked / "usr/bin/covey", *words, "--endpoint", port.endpoint).stdout

    unit = unit_settings(unpacked / "usr")
    node = subprocess.Popen(command(*unit["ExecStart"]), stderr=subprocess.PIPE, text=True)
    cleanup.callback(cleanup.enter_context(node).terminate)
    assert any("is serving" in line for line in node.stderr)
    ask("set", "default", "greeting", "hello")
    assert ask("get", "default", "greeting") == "hello"

    config.write_text(f"{text}  files:\n    source: {{type: dir, path: .}}\n")
    for line in unit["ExecReload"]:
        run(*command(line), MAINPID=str(node.pid))
    assert any("reloaded" in line for line in node.stderr)
    assert ask("get", "files", "covey.yaml") == config.read_text()

    config.write_text("grups:\n")
    refused = subprocess.run(command(*unit["ExecStart"]), capture_output=True, check=False)
    assert [str(refused.returncode)] == unit["RestartPreventExitStatus"]


def test_the_deb_depends_on_the_package_of_each_library_that_it_needs(deb, unpacked):
    field = run("dpkg-deb", "--field", deb, "Depends").stdout
    depends = {each.split()[0] for each in field.split(",")}
    files = [unpacked / "usr/bin/covey", *library_folder(unpacked).glob("libcovey*.so")]
    needed = {name for file in files for name in dynamic_section(file, "NEEDED")}
    assert "libzmq.so.5" in needed
    for name in needed:
        owners = run("dpkg-query", "--search", f"*/{name}").stdout
        assert depends & set(re.findall(r"^[^:\s]+", owners, re.MULTILINE)), name
    assert [path for file in files for path in dynamic_section(file, "R(?:UN)?PATH")] == []


def test_the_deb_has_the_usual_modes_and_control_files(deb, unpacked, tmp_path):
    run("bash", "-c", 'dpkg-deb --fsys-tarfile "$0" >data.tar', deb, cwd=tmp_path)
    with tarfile.open(tmp_path / "data.tar") as archive:
        members = [member for member in archive if not member.issym()]
    assert {(member.uid, member.gid) for member in members} == {(0, 0)}
    assert {member.mode for member in members if member.isdir()} == {0o755}
    modes = {member.name.removeprefix("."): member.mode for member in members if member.isfile()}
    unusual = {name: mode for name, mode in modes.items() if mode != 0o644}
    assert unusual == {"/usr/bin/covey": 0o755, "/etc/covey/covey.env": 0o600}

    control = unpacked / "DEBIAN"
    in_etc = sorted(name for name in modes if name.startswith("/etc/"))
    assert (control / "conffiles").read_text().split() == in_etc
    assert (control / "triggers").read_text() == "activate-noawait ldconfig\n"
    shlibs = (control / "shlibs").read_text().splitlines()
    assert {line.split()[0] for line in shlibs} == {"libcovey", "libcovey-client"}
    assert ".TH COVEY 1" in run("zcat", unpacked / "usr/share/man/man1/covey.1.gz").stdout


def test_the_deb_scripts_make_the_user_and_undo_the_enabling(unpacked):
    def script(name, action):
        run("unshare", "--map-root-user", unpacked / "DEBIAN" / name, action, DPKG_ROOT=unpacked)

    script("postinst", "configure")
    [user] = unit_settings(unpacked / "usr")["User"]
    assert re.search(rf"^{user}:.*nologin$", (unpacked / "etc/passwd").read_text(), re.MULTILINE)

    run("systemctl", f"--root={unpacked}", "enable", "covey")
    [link] = (unpacked / "etc/systemd").rglob("*.service")
    script("prerm", "remove")
    script("postrm", "remove")
    assert link.is_symlink()
    script("postrm", "purge")
    assert not link.is_symlink()
