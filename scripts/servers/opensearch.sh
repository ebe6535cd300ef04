# shellcheck shell=bash disable=SC2154 # scripts/server sets dir, settings, scripts and jvm.
# One OpenSearch node, which speaks Elasticsearch's bulk interface.

server_install() {
  need javac default-jdk-headless
  lib=$(jars opensearch org.opensearch:opensearch:2.19.7 org.opensearch.plugin:transport-netty4-client:2.19.7 \
    org.apache.logging.log4j:log4j-core:2.24.3)
}

server_start() {
  local number
  number=$(port http 9200)
  mkdir -p "$dir/config"
  cat >"$dir/config/opensearch.yml" <<END
path.home: $dir
discovery.type: single-node
network.host: 127.0.0.1
http.port: $number
transport.port: $(port transport 9300)
http.type: netty4
transport.type: netty4
cluster.routing.allocation.disk.threshold_enabled: false
$settings
END
  launch java "${jvm[@]}" -cp "$lib/*" "$scripts/servers/OpenSearch.java"
  await logged "OpenSearch is ready"
  echo "http://127.0.0.1:$number"
}
