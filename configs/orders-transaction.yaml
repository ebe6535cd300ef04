# Orders, as lines of `name,orderid`, into MySQL: exactly one row per record, with no key to rely on.
#   CREATE TABLE orders (orderid VARCHAR(64) NOT NULL, name VARCHAR(255) NOT NULL)
name: orders-transaction
# The offsets commit in the rows' own transaction, so Weir needs no topics and no folder.
checkpoint: none

sources:
  - kafka:
      brokers: ${KAFKA_BROKERS:-localhost:9092}
      topics: ${TOPIC:-orders}

steps:
  - id: orders
    transform: fields
    config: {separator: ",", key: "{1}", value: "{0}"}

sinks:
  - sql:
      url: ${MYSQL_URL:-mysql://weir:weir@127.0.0.1:3306/weir}
      table: orders
      columns: {orderid: "{key}", name: "{value}"}
