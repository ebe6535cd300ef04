# shellcheck shell=bash disable=SC2154 # scripts/server sets dir, settings, scripts and jvm.
# Kafka with three more listeners, whose ports are in $dir/port.NAME:
#   tls   TLS; trust $dir/ca.pem
#   mtls  TLS that also demands a client's certificate, such as $dir/client.pem with $dir/client.key
#   sasl  TLS with PLAIN, SCRAM-SHA-256 and SCRAM-SHA-512, for the user `weir` with password `weir-secret`
# The address that it prints is the plain listener's.

# shellcheck source=/dev/null
. "$scripts/servers/kafka.sh"

# certify NAME [OPTION...]: makes NAME.key and NAME.pem.
certify() {
  openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 3650 -subj "/CN=$1" \
    -keyout "$dir/$1.key" -out "$dir/$1.pem" "${@:2}" 2>"$dir/log" || die "openssl failed: $(cat "$dir/log")"
}

server_start() {
  need openssl openssl
  if [ ! -e "$dir/broker.both" ]; then
    local signed=(-CA "$dir/ca.pem" -CAkey "$dir/ca.key" -addext basicConstraints=CA:FALSE)
    certify ca
    certify client "${signed[@]}"
    certify broker "${signed[@]}" -addext subjectAltName=IP:127.0.0.1
    cat "$dir/broker.key" "$dir/broker.pem" >"$dir/broker.both"
  fi
  local listeners security=org.apache.kafka.common.security
  listeners=PLAINTEXT://127.0.0.1:$(port broker),TLS://127.0.0.1:$(port tls)
  listeners+=,MTLS://127.0.0.1:$(port mtls),SASL://127.0.0.1:$(port sasl)
  settings="
listeners=$listeners,CONTROLLER://127.0.0.1:$(port controller)
advertised.listeners=$listeners
listener.security.protocol.map=PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT,TLS:SSL,MTLS:SSL,SASL:SASL_SSL
ssl.keystore.type=PEM
ssl.keystore.location=$dir/broker.both
ssl.truststore.type=PEM
ssl.truststore.location=$dir/ca.pem
listener.name.mtls.ssl.client.auth=required
sasl.enabled.mechanisms=PLAIN,SCRAM-SHA-256,SCRAM-SHA-512
listener.name.sasl.plain.sasl.jaas.config=$security.plain.PlainLoginModule required user_weir=\"weir-secret\";
listener.name.sasl.scram-sha-256.sasl.jaas.config=$security.scram.ScramLoginModule required;
listener.name.sasl.scram-sha-512.sasl.jaas.config=$security.scram.ScramLoginModule required;
$settings"
  start_kafka --add-scram=SCRAM-SHA-{256,512}'=[name=weir,password=weir-secret]'
}
