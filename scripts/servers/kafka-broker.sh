# shellcheck shell=bash disable=SC2154 # scripts/server sets dir, settings, scripts, cache and jvm.
# A second broker, with the id 2, for the running `kafka` whose folder is WEIR_KAFKA_DIR.

# shellcheck source=/dev/null
. "$scripts/servers/kafka.sh"

server_start() {
  local first=${WEIR_KAFKA_DIR:-$cache/servers/kafka} broker
  [ -s "$first/address" ] || die "no Kafka runs in $first; start it first, or set WEIR_KAFKA_DIR"
  broker=127.0.0.1:$(port broker 9094)
  {
    cat "$first/server.properties"
    printf '%s\n' process.roles=broker node.id=2 {,advertised.}"listeners=PLAINTEXT://$broker" "log.dirs=$dir/data" "$settings"
  } >"$dir/server.properties"
  [ -e "$dir/data/meta.properties" ] || format "$(sed -n 's/^cluster.id=//p' "$first/data/meta.properties")"
  launch java "${jvm[@]}" -cp "$lib/*" kafka.Kafka "$dir/server.properties"
  await logged "Kafka Server started"
  echo "$broker"
}
