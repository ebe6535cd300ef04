# shellcheck shell=bash disable=SC2154 # scripts/server sets dir, settings and jvm.
# One Kafka node that is both broker and controller.

server_install() {
  lib=$(jars kafka org.apache.kafka:kafka_2.13:4.4.0 org.apache.kafka:kafka-tools:4.4.0 org.slf4j:slf4j-simple:1.7.36)
}

server_start() { start_kafka; }

# start_kafka [OPTION...]: the options are for formatting its storage.
# shellcheck disable=SC2120 # kafka-secure.sh passes some.
start_kafka() {
  local broker controller
  broker=127.0.0.1:$(port broker 9092)
  controller=127.0.0.1:$(port controller 9093)
  cat >"$dir/server.properties" <<END
process.roles=broker,controller
node.id=1
controller.quorum.voters=1@$controller
listeners=PLAINTEXT://$broker,CONTROLLER://$controller
advertised.listeners=PLAINTEXT://$broker
controller.listener.names=CONTROLLER
log.dirs=$dir/data
offsets.topic.replication.factor=1
offsets.topic.num.partitions=1
transaction.state.log.replication.factor=1
transaction.state.log.min.isr=1
transaction.state.log.num.partitions=1
share.coordinator.state.topic.replication.factor=1
share.coordinator.state.topic.min.isr=1
share.coordinator.state.topic.num.partitions=1
group.initial.rebalance.delay.ms=0
log.cleaner.dedupe.buffer.size=16777216
log.index.size.max.bytes=1048576
broker.heartbeat.interval.ms=500
$settings
END
  local java=(java "${jvm[@]}" -cp "$lib/*")
  if [ ! -e "$dir/data/meta.properties" ]; then
    format "$(od -An -N10 -tx1 /dev/urandom | tr -d ' \n')wA" "$@"
  else
    fence_old_broker "$controller" "${java[@]}"
  fi
  launch "${java[@]}" kafka.Kafka "$dir/server.properties"
  await logged "Kafka Server started"
  echo "$broker"
}

# format CLUSTER_ID [OPTION...]
format() {
  java "${jvm[@]}" -cp "$lib/*" kafka.tools.StorageTool format -t "$1" -c "$dir/server.properties" "${@:2}" >"$dir/log" 2>&1 ||
    die "cannot format Kafka's storage: $(tail -n 5 "$dir/log")"
}

# A restarted node would lead its partitions for a moment, then lose them when its old session runs out.
# Kafka 4.4 skips the markers of a transaction that commits just then, which hangs for ever. So the
# controller first runs alone, until that session is over.
fence_old_broker() {
  {
    grep -v '^advertised.listeners=' "$dir/server.properties"
    printf '%s\n' process.roles=controller "listeners=CONTROLLER://$1" broker.session.timeout.ms=1000
  } >"$dir/controller.properties"
  launch "${@:2}" kafka.Kafka "$dir/controller.properties"
  await logged "Kafka Server started"
  # There is no such line if the broker was fenced already.
  local deadline=$((SECONDS + 20))
  until logged "Fencing broker" || [ $SECONDS -gt $deadline ]; do sleep 0.2; done
  # The line comes before the record is on disk; a clean shutdown writes it.
  kill -TERM "$(cut -d' ' -f1 "$dir/pid")"
  while is_running; do sleep 0.1; done
}
