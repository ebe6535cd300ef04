# shellcheck shell=bash disable=SC2154 # scripts/server sets dir, settings, scripts and jvm.
# Standalone HBase: a master, a region server and ZooKeeper in one process. Prints ZooKeeper's
# address. Settings are lines of NAME=VALUE. scripts/hbase-shell creates and reads tables.

server_install() {
  lib=$(jars hbase org.apache.hbase:hbase-server:2.6.4-hadoop3 org.slf4j:slf4j-simple:1.7.36)
  opens=(--add-opens=java.base/{java.nio,sun.nio.ch,java.lang,java.lang.reflect,java.util,jdk.internal.misc}"=ALL-UNNAMED")
}

server_start() {
  local number setting value
  number=$(port zookeeper 2181)
  mkdir -p "$dir/conf"
  {
    echo '<configuration>'
    while IFS='=' read -r setting value; do
      [ -z "$setting" ] || echo "<property><name>$setting</name><value>$value</value></property>"
    done <<END
hbase.tmp.dir=$dir/tmp
hbase.rootdir=file://$dir/data
hbase.cluster.distributed=false
hbase.zookeeper.quorum=127.0.0.1
hbase.zookeeper.property.clientPort=$number
hbase.zookeeper.property.clientPortAddress=127.0.0.1
hbase.localcluster.assign.random.ports=false
hbase.master.hostname=localhost
hbase.master.ipc.address=127.0.0.1
hbase.master.port=$(port master 16000)
hbase.master.info.port=-1
hbase.unsafe.regionserver.hostname=localhost
hbase.regionserver.ipc.address=127.0.0.1
hbase.regionserver.port=$(port regionserver 16020)
hbase.regionserver.info.port=-1
hbase.master.wait.on.regionservers.timeout=200
hbase.master.wait.on.regionservers.interval=200
hbase.unsafe.stream.capability.enforce=false
hbase.wal.provider=filesystem
fs.file.impl=org.apache.hadoop.fs.RawLocalFileSystem
$settings
END
    echo '</configuration>'
  } >"$dir/conf/hbase-site.xml"
  # The plain local file system above matters: Hadoop's usual one holds the log's tail in memory.
  launch java "${jvm[@]}" "${opens[@]}" -cp "$dir/conf:$(echo "$lib"/slf4j-simple*):$lib/*" \
    org.apache.hadoop.hbase.master.HMaster start
  await logged "Master has completed initialization"
  echo "127.0.0.1:$number"
}
