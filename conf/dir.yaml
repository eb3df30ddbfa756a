# One node in front of a folder, as for a slow network mount. A key is a file's path.
#
#   build/covey serve conf/dir.yaml
#   build/covey get files scores.sql    # in another terminal

nodes:
  only: tcp://127.0.0.1:7001

groups:
  files:
    memory: 256MiB
    ttl: 30s
    source:
      type: dir
      path: . # the folder of this file
