# One node in front of MySQL or MariaDB. With DATABASE_URL set to something like
# mysql://user:password@localhost/shop:
#
#   mysql shop < conf/scores.sql
#   build/covey serve conf/mysql.yaml
#   build/covey get scores Tom    # in another terminal

nodes:
  only: tcp://127.0.0.1:7001

groups:
  scores:
    memory: 64MiB
    ttl: 5m
    source:
      type: mysql
      url: ${DATABASE_URL}
      query: SELECT score FROM scores WHERE name = ?
      batch_query: SELECT name, score FROM scores WHERE name IN (?) # for misses that come together
      concurrency: 8 # connections from each node, at most
