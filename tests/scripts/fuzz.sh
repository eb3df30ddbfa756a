# shellcheck shell=bash
# Part of ./dev: builds and runs the libFuzzer targets of tests/fuzz.

fuzz_targets() {
    local file
    for file in tests/fuzz/fuzz_*.c; do basename "${file/fuzz_/}" .c; done
}

# How many inputs a target tries in the brief run. One of peer's is the life of a whole cluster.
brief_runs() {
    case $1 in
    peer) echo 2000 ;;
    config) echo 30000 ;;
    *) echo 200000 ;;
    esac
}

# fuzz_one TARGET [SECONDS]
# A timed run adds to a corpus that lasts. The brief one starts from the seeds alone, with a fixed
# random seed, so that it does not depend on earlier runs.
fuzz_one() (
    local program=$PWD/build-fuzz/tests/fuzz_$1 folder=build-fuzz/timed/$1
    local limits=(-max_total_time="${2:-}")
    if [[ -z ${2:-} ]]; then
        folder=build-fuzz/brief/$1
        limits=(-runs="$(brief_runs "$1")" -seed=1 -reload=0)
        rm -rf "$folder"
    fi
    mkdir -p "$folder"
    cd "$folder" || return
    if UBSAN_OPTIONS=print_stacktrace=1 "$program" "${limits[@]}" -dict=dictionary -max_len=8192 \
        -timeout=30 -malloc_limit_mb=64 corpus >log 2>&1; then
        say "Fuzzed $1: $(grep -w DONE log | tr -s '\t ' ' ')"
    else
        grep -v '^#[0-9]' log | tail -n 60
        fail "$1 has a finding. To play it again: cd $folder && $program FILE"
    fi
)

# build_fuzzers TARGET...
build_fuzzers() {
    configure build-fuzz -DCMAKE_C_COMPILER=clang -DCOVEY_TESTS=ON \
        -DCOVEY_SANITIZE=address,undefined,fuzzer-no-link \
        -DCMAKE_C_FLAGS_RELWITHDEBINFO='-O1 -gline-tables-only'
    compile build-fuzz --target "${@/#/fuzz_}"
}

# fuzz SECONDS TARGET...
# Runs as many targets at once as there are cores. SECONDS is empty for the brief run.
fuzz() {
    local seconds=$1 target job jobs=() passed=true
    shift
    build_fuzzers "$@"
    for target; do
        if ((${#jobs[@]} == $(cores))); then
            wait "${jobs[0]}" || passed=false
            jobs=("${jobs[@]:1}")
        fi
        fuzz_one "$target" "$seconds" &
        jobs+=($!)
    done
    for job in "${jobs[@]}"; do wait "$job" || passed=false; done
    $passed
}
