# shellcheck shell=bash
# Part of ./dev: builds each release from git history, for tests/compat to run beside today's code.

# Each line is a version and its commit.
releases=(
    "0.1.0 4008dac2347906f223a62b409230a56a2bef9131"
)

# build_release FOLDER COMMIT
build_release() {
    local folder=$1 commit=$2
    if [[ ! -f $folder/commit || $(<"$folder/commit") != "$commit" ]]; then
        git cat-file -e "$commit^{commit}" 2>/dev/null ||
            fail "git does not have commit $commit; in a shallow clone, run: git fetch --unshallow"
        rm -rf "$folder"
        mkdir -p "$folder"
        git archive "$commit" | tar --extract --directory "$folder"
        echo "$commit" >"$folder/commit"
    fi
    # A newer compiler may warn of code that can no longer be changed.
    COVEY_WERROR=OFF configure "$folder/build" -S "$folder" -DCOVEY_TESTS=OFF
    compile "$folder/build" --target covey_cli covey_shared
}

build_releases() {
    local release
    for release in "${releases[@]}"; do
        build_release "build-compat/${release% *}" "${release#* }"
    done
}

compat() {
    local release folders=()
    build_releases
    for release in "${releases[@]}"; do folders+=("$PWD/build-compat/${release% *}"); done
    COVEY_RELEASES=$(printf '%s\n' "${folders[@]}") COVEY_BINARY=$PWD/build/covey \
        run_pytest tests/compat
}
