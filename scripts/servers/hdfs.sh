# shellcheck shell=bash disable=SC2154 # scripts/server sets dir, scripts and jvm.
# HDFS with one name node and one data node. It prints its WebHDFS address.

server_install() {
  need javac default-jdk-headless
  lib=$(jars hdfs org.apache.hadoop:hadoop-client-{minicluster,api,runtime}:3.5.0)
}

server_start() {
  local http
  http=$(port http 9870)
  ln -sfn "$lib" "$dir/lib"
  launch java "${jvm[@]}" -cp "$lib/*" "$scripts/servers/Hdfs.java" "$dir/data" "$http" "$(port rpc 8020)"
  await logged "HDFS is up"
  echo "webhdfs://127.0.0.1:$http"
}
