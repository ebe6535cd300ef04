# shellcheck shell=bash disable=SC2154 # scripts/server sets dir, settings and jvm.
# A Flume agent that sends each line of each file in its `spool` folder to an Avro sink.
# It prints the address that it pushes to, where a `flume` source should `listen`.

server_install() {
  lib=$(jars flume org.apache.flume:flume-ng-node:1.11.0 org.slf4j:slf4j-simple:1.7.36)
}

# start_agent SINK_TYPE PORT
start_agent() {
  mkdir -p "$dir/spool"
  cat >"$dir/agent.properties" <<END
agent.sources=spool
agent.channels=memory
agent.sinks=out
agent.sources.spool.type=spooldir
agent.sources.spool.spoolDir=$dir/spool
agent.sources.spool.basenameHeader=true
agent.sources.spool.ignorePattern=^[.].*
agent.sources.spool.channels=memory
agent.channels.memory.type=memory
agent.channels.memory.capacity=100000
agent.channels.memory.transactionCapacity=1000
agent.channels.memory.keep-alive=1
agent.sinks.out.type=$1
agent.sinks.out.hostname=127.0.0.1
agent.sinks.out.port=$2
agent.sinks.out.channel=memory
$settings
END
  launch java "${jvm[@]}" -cp "$lib/*:$dir/classes" org.apache.flume.node.Application -n agent -f "$dir/agent.properties"
  await logged "name: spool started"
  echo "127.0.0.1:$2"
}

server_start() {
  start_agent avro "$(port sink 4545)"
}
