# shellcheck shell=bash disable=SC2154 # scripts/server sets dir and scripts; flume.sh sets lib.
# The same agent, with a sink that serves the protocol of Spark's sink. It prints the address to `poll`.

# shellcheck source=scripts/servers/flume.sh
. "$scripts/servers/flume.sh"

server_start() {
  need javac default-jdk-headless
  javac -proc:none -cp "$lib/*" -d "$dir/classes" "$scripts/servers/PullSink.java" >&2
  start_agent PullSink "$(port sink 4546)"
  await logged "serving the pull protocol"
}
