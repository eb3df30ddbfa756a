# One node in front of PostgreSQL, which tells it of every change. With DATABASE_URL set to
# something like postgresql://user:password@localhost/shop:
#
#   psql "$DATABASE_URL" -f conf/scores.sql -f conf/notify.sql
#   build/covey serve conf/postgres.yaml
#   build/covey get scores Tom    # in another terminal; UPDATE the row, and get it again

nodes:
  only: tcp://127.0.0.1:7001

groups:
  scores:
    memory: 64MiB
    ttl: 1h
    near_lease: 1s # clients that ask for a near cache may keep copies
    source:
      type: postgres
      url: ${DATABASE_URL}
      query: SELECT score FROM scores WHERE name = $1
      # Misses that wait together go in one query. Its first column is the key.
      batch_query: SELECT name, score FROM scores WHERE name = ANY($1)
      notify: scores_changed # as in covey_watch at the end of notify.sql
