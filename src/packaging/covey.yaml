# One node that only this machine can reach, with one group that clients fill:
#
#   covey set default greeting hello
#   covey get default greeting
#
# After a change, run `systemctl reload covey`. `man covey` leads to the manual.

nodes:
  local: tcp://127.0.0.1:7001

groups:
  default:
    memory: 64MiB
