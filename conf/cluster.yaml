# Three nodes on this machine, in front of a SQLite table. `./dev demo` runs them. By hand:
#
#   sqlite3 conf/scores.db < conf/scores.sql
#   build/covey serve conf/cluster.yaml --node a    # and b and c, each in its own terminal
#   build/covey get scores Tom
#
# Every node gets the same file. docs/configuration.md lists all the settings.

nodes:
  a: {endpoint: "tcp://127.0.0.1:7001", http: "127.0.0.1:8001"} # with a status page
  b: tcp://127.0.0.1:7002
  c: tcp://127.0.0.1:7003

log: info # debug logs each request's path: hit, owner, peer, load

groups:
  scores:
    memory: 64MiB # on each node
    ttl: 5m # then the key is loaded again
    source:
      type: sqlite
      path: scores.db # beside this file
      query: SELECT score FROM scores WHERE name = ?
