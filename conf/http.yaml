# One node in front of a web server. In a terminal each:
#
#   python3 -m http.server 8080 --bind 127.0.0.1 --directory conf
#   build/covey serve conf/http.yaml
#   build/covey get files scores.sql

nodes:
  only: tcp://127.0.0.1:7001

groups:
  files:
    memory: 64MiB
    ttl: 1m # for a response with no max-age or Expires
    stale_if_error: 1h # and for this long, an expired value is revalidated and not sent again
    source:
      type: http
      url: http://127.0.0.1:8080/{+key} # the slashes in a key stay slashes
      headers:
        Accept: "*/*" # or Authorization, with a value from the environment
      timeout: 5s
