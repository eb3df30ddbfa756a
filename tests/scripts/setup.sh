# shellcheck shell=bash
# Part of ./dev: finds what a job needs, and installs what is missing.

# Each line is a Debian package and a command that succeeds if it, or its like, is there.
# Names with | between them are one package in different releases.
build_packages=(
    'build-essential have_compiler'
    'cmake have cmake'
    'pkg-config have pkg-config'
    'libzmq3-dev have_library libzmq'
    'libczmq-dev have_library libczmq'
    'libcurl4-openssl-dev have_library libcurl'
    'zlib1g-dev have_library zlib'
    'libmsgpack-c-dev|libmsgpack-dev have_library msgpack-c msgpack'
    'libyaml-dev have_library yaml-0.1'
    'libxxhash-dev have_library libxxhash'
    'libsqlite3-dev have_library sqlite3'
    'libpq-dev have_library libpq'
    'libmariadb-dev have_library libmariadb'
    'libmicrohttpd-dev have_library libmicrohttpd'
    'libgnutls28-dev have_library gnutls'
    'libjemalloc-dev have_library jemalloc'
    'libcjson-dev have_library libcjson'
    'libcmocka-dev have_library cmocka'
)
demo_packages=('sqlite3 have sqlite3')
python_packages=('python3-venv have_venv')
chaos_packages=('postgresql have_postgres')
hiredis_package='libhiredis-dev have_library hiredis'
peer_packages=('memcached have memcached' 'redis-server have redis-server' "$hiredis_package")
test_packages=(
    "${peer_packages[@]}"
    "${demo_packages[@]}"
    "${python_packages[@]}"
    'git have git'
    'iproute2 have ip'
    'etcd-server have etcd'
    'dnsmasq-base have dnsmasq'
    'postgresql have_postgres'
    'pgbouncer have pgbouncer'
    'mariadb-server have mariadbd'
    'nginx-light have nginx'
    'openssl have openssl'
    'nodejs have node'
    'npm have npm'
    'default-jdk-headless have javac'
    'maven have mvn'
    'prometheus have promtool'
    'chromium have chromium'
    'chromium-driver have chromedriver'
    'systemd have systemd-analyze'
    'dpkg-dev have dpkg-shlibdeps'
    'file have file'
    'strace have strace'
    'curl have curl'
    'man-db have man'
)
compat_packages=('git have git' 'postgresql have_postgres')
bench_packages=(
    "${peer_packages[@]}"
    'postgresql have_postgres'
    'golang-go have go'
    'golang-github-golang-groupcache-dev test -d /usr/share/gocode/src/github.com/golang/groupcache'
)
fuzz_packages=(
    'clang have clang'
    'libclang-rt-dev|libclang-rt-14-dev have_libfuzzer'
)
lint_packages=(
    "$hiredis_package"
    'clang-format have clang-format'
    'clang-tidy have clang-tidy'
    'shellcheck have shellcheck'
)

have() { PATH=$PATH:/usr/sbin command -v "$1" >/dev/null; }

have_compiler() { have make && "${CC:-cc}" -E - <<<'#include <stdio.h>' >/dev/null; }

have_postgres() { have initdb || compgen -G '/usr/lib/postgresql/*/bin/initdb' >/dev/null; }

have_libfuzzer() {
    clang -fsanitize=fuzzer -x c -o /dev/null - <<<'int LLVMFuzzerTestOneInput() { return 0; }'
}

have_venv() { python3 -c 'import ensurepip, venv'; }

have_library() {
    local name
    for name; do
        if pkg-config --exists "$name"; then return; fi
    done
    return 1
}

# Prints the first of the names that apt knows, or else the last.
apt_name() {
    local name
    for name in ${1//|/ }; do
        if [[ $(apt-cache show "$name" 2>/dev/null) ]]; then break; fi
    done
    echo "$name"
}

need_packages() {
    local line words missing=() names=() as_root=()
    for line; do
        read -ra words <<<"$line"
        "${words[@]:1}" 2>/dev/null || missing+=("${words[0]}")
    done
    ((${#missing[@]})) || return 0

    have apt-get || fail "please install these, by their names on Debian: ${missing[*]##*|}"
    if (($(id -u) != 0)); then
        have sudo || fail "please run as root: apt-get install ${missing[*]##*|}"
        as_root=(sudo)
    fi
    say "Installing with apt: ${missing[*]##*|}"
    # A new machine may still be running its own updates, and one dead source need not stop us.
    local apt=("${as_root[@]}" env DEBIAN_FRONTEND=noninteractive
        apt-get -qq -o DPkg::Lock::Timeout=300)
    "${apt[@]}" update || say "Going on with the package lists as they are"
    for line in "${missing[@]}"; do names+=("$(apt_name "$line")"); done
    "${apt[@]}" install --yes --no-install-recommends "${names[@]}" >/dev/null ||
        fail "apt could not install: ${names[*]}"
}

# Django's tests of a cache backend come only in its source distribution.
unpack_django_tests() {
    local folder=.venv/django-tests
    .venv/bin/python -m pip download --quiet --disable-pip-version-check --no-deps \
        --no-binary django --dest "$folder" "$(grep '^django==' tests/requirements.txt)"
    tar --extract --file "$folder"/*.tar.gz --directory "$folder" --strip-components 2 \
        --wildcards '*/tests/cache/*.py'
    rm "$folder"/*.tar.gz
}

# Makes .venv again when its requirements have changed or the checkout has moved.
need_venv() {
    local wanted
    wanted="$PWD $(cat tests/{,bench/}requirements.txt bindings/python/pyproject.toml | cksum)"
    if [[ -x .venv/bin/python && -f .venv/installed && $(<.venv/installed) == "$wanted" ]]; then
        return
    fi
    say "Installing bindings/python and the tests' requirements into .venv/"
    python3 -m venv --clear .venv
    .venv/bin/python -m pip install --quiet --disable-pip-version-check \
        --requirement tests/requirements.txt --requirement tests/bench/requirements.txt \
        --editable bindings/python
    unpack_django_tests
    echo "$wanted" >.venv/installed
}
