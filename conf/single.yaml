# One node, so --node can be left out:
#
#   sqlite3 conf/scores.db < conf/scores.sql
#   build/covey serve conf/single.yaml
#   build/covey get players Tom    # in another terminal

nodes:
  only: tcp://127.0.0.1:7001

groups:
  # Several columns become a JSON object: {"name":"Tom","score":630}
  players:
    memory: 16MiB
    ttl: 90s
    ttl_jitter: 10% # keys that were loaded together do not expire together
    negative_ttl: 5s # a name that is not in the table is not looked up again at once
    source:
      type: sqlite
      path: scores.db
      query: SELECT name, score FROM scores WHERE name = ?

  # With no source, a group holds what clients set or compute.
  sessions:
    memory: 32MiB
    max_entries: 100000
    ttl: 1h30m
