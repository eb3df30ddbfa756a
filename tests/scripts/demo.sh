# shellcheck shell=bash
# Part of ./dev: runs the cluster in conf/cluster.yaml and shows it at work. Every answer and count
# that it prints comes from the nodes or their clients.

demo_config=conf/cluster.yaml
demo_database=conf/scores.db
demo_nodes=(a b c)
declare -A demo_ports=([a]=7001 [b]=7002 [c]=7003)
demo_http_port=8001
demo_crowd=60
demo_near_reads=100000

demo_program=''
demo_folder='' # for the logs, and the config as it is run
demo_pids=()   # of the nodes, while they are this script's to stop
crowd_pids=()

endpoint_of() { echo "tcp://127.0.0.1:${demo_ports[$1]}"; }

# ask NODE ARGUMENT...
ask() { "$demo_program" "${@:2}" --endpoint "$(endpoint_of "$1")"; }

# The same, as if someone had typed it.
show() {
    printf '$ covey %s --endpoint %s\n' "${*:2}" "$(endpoint_of "$1")"
    ask "$@" 2>&1
}

heading() { printf '\n==> %s\n' "$*"; }

# total COUNTER: its sum over the nodes.
total() {
    local node sum=0
    for node in "${demo_nodes[@]}"; do
        [[ $(ask "$node" stats scores --json) =~ \"$1\":([0-9]+) ]] || fail "node $node has no $1"
        sum=$((sum + BASH_REMATCH[1]))
    done
    echo "$sum"
}

# await WHAT COMMAND...
await() {
    local deadline=$((SECONDS + 25)) pid
    until "${@:2}"; do
        for pid in "${demo_pids[@]}"; do
            kill -0 "$pid" 2>/dev/null || fail "a node has stopped"
        done
        ((SECONDS < deadline)) || fail "gave up waiting for $1"
        sleep 0.05
    done
}

has_settled() {
    local view
    view=$(ask "$1" cluster --json 2>/dev/null) &&
        [[ $view != *'"up":false'* && $view != *'"settled":false'* ]]
}

has_gets() { (($(total gets) >= $1)); }

refuse_taken_ports() {
    local port listening
    for port in "${demo_ports[@]}" "$demo_http_port"; do
        printf -v listening '^ *[0-9]+: [0-9A-F]+:%04X [0-9A-F:]+ 0A ' "$port"
        if grep -qsE "$listening" /proc/net/tcp /proc/net/tcp6; then
            fail "port $port is taken, and the demo needs 7001 to 7003, and 8001." \
                "Is an earlier ./dev demo --keep still up? \`ss -ltnp\` shows who listens."
        fi
    done
}

start_nodes() {
    local node config=$demo_folder/cluster.yaml
    heading "Three nodes from $demo_config with a near_lease, in front of a SQLite table"
    sed '/^    near_lease:/d; s/^  scores:$/&\n    near_lease: 1s/' "$demo_config" >"$config"
    ln -s "$PWD/$demo_database" "$demo_folder"
    sqlite3 -init /dev/null -batch -cmd '.timeout 5000' -cmd 'DROP TABLE IF EXISTS scores' \
        "$demo_database" <conf/scores.sql
    sqlite3 -init /dev/null -batch -header -column "$demo_database" 'SELECT * FROM scores'
    echo
    for node in "${demo_nodes[@]}"; do
        "$demo_program" serve "$config" --node "$node" &>"$demo_folder/$node.log" &
        demo_pids+=($!)
    done
    for node in "${demo_nodes[@]}"; do await "node $node to settle" has_settled "$node"; done
    show a cluster
}

# Fails if a node does not stop cleanly.
stop_nodes() {
    local pid status=0
    kill "${crowd_pids[@]}" "${demo_pids[@]}" 2>/dev/null || true
    for pid in "${demo_pids[@]}"; do wait "$pid" || status=1; done
    demo_pids=()
    return "$status"
}

clean_up() {
    local status=$?
    stop_nodes || true
    if ((status != 0)); then tail -n 10 "$demo_folder"/*.log >&2 || true; fi
    rm -rf "$demo_folder"
}

show_loads() { echo "Loads from the database so far: $(total loads)"; }

show_reads() {
    heading "A miss: node c owns the key Tom, and loads it from the database"
    show c get scores Tom --meta
    show_loads

    heading "A peer hit: node a asks the owner, which has the value in memory"
    show a get scores Tom --meta
    show_loads

    heading "Not found: there is no such row"
    show a get scores Nobody || (($? == 1))
    show_loads
}

# The database stays locked until every client is waiting, as it would with a slow query.
show_stampede() {
    local gets loads client lock_pid lock_input
    heading "A stampede: $demo_crowd clients ask all three nodes for Sam while the database is busy"
    gets=$(total gets)
    loads=$(total loads)
    coproc lock { sqlite3 -init /dev/null -batch -bail -cmd '.timeout 5000' "$demo_database"; }
    lock_pid=$! lock_input=${lock[1]}
    echo "BEGIN EXCLUSIVE; SELECT 'locked';" >&"$lock_input"
    read -r -t 25 <&"${lock[0]}" || fail "cannot lock $demo_database"

    for ((client = 0; client < demo_crowd; client++)); do
        "$demo_program" get scores Sam --timeout 30s >"$demo_folder/answer.$client" \
            --endpoint "$(endpoint_of "${demo_nodes[client % 3]}")" &
        crowd_pids+=($!)
    done
    await "the clients to connect" has_gets $((gets + demo_crowd))
    echo .quit >&"$lock_input"
    wait "$lock_pid"
    for client in "${crowd_pids[@]}"; do wait "$client" || fail "a client got no answer"; done
    crowd_pids=()

    awk '{ n[$0]++ } END { for (v in n) print n[v], "clients got", v }' "$demo_folder"/answer.*
    rm "$demo_folder"/answer.*
    echo "Loads from the database for all of them: $(($(total loads) - loads))"
}

# order_reads TIMES: for the application that show_near_cache starts.
order_reads() {
    local answer
    echo "$1" >&"${application[1]}"
    read -r -t 60 answer <&"${application[0]}" || fail "the application got no answer"
    echo "$answer"
}

show_near_cache() {
    local reader gets input update="UPDATE scores SET score = 700 WHERE name = 'Tom'"
    heading "A near cache: an application reads Tom from its own memory, until someone writes"
    reader=$(dirname "$demo_program")/tests/demo_reader
    if [[ ! -x $reader ]]; then
        echo "Left out, as there is no $reader. Run ./dev demo without COVEY_BINARY to see it."
        return
    fi
    gets=$(total gets)
    coproc application { exec "$reader" "$(endpoint_of a)" scores Tom; }
    crowd_pids=($!)
    input=${application[1]}
    order_reads "$demo_near_reads"
    echo "Gets that the nodes saw meanwhile: $(($(total gets) - gets))"
    echo "\$ sqlite3 $demo_database \"$update\""
    sqlite3 -init /dev/null -batch -cmd '.timeout 5000' "$demo_database" "$update"
    show b delete scores Tom
    order_reads 1
    exec {input}>&-
    wait "${crowd_pids[0]}" || fail "the application has failed"
    crowd_pids=()
}

keep_nodes() {
    trap - EXIT
    heading "The nodes are still up, with their logs in $demo_folder. Try:"
    cat <<END
  $demo_program get scores Jack --meta
  $demo_program get scores Tom Jack Sam --endpoint $(endpoint_of b)
  $demo_program stats
  $demo_program cluster
The status page is at http://127.0.0.1:$demo_http_port/
To stop them:
  kill ${demo_pids[*]}
END
}

# demo PROGRAM [--keep]
demo() {
    demo_program=$1
    refuse_taken_ports
    demo_folder=$(mktemp -d -t covey-demo.XXXXXX)
    trap clean_up EXIT
    start_nodes
    show_reads
    show_stampede
    show_near_cache
    if [[ ${2:-} == --keep ]]; then
        keep_nodes
    else
        stop_nodes || fail "a node did not stop cleanly"
        heading "The nodes have stopped. ./dev demo --keep leaves them up to play with."
    fi
}
