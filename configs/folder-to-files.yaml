# Sums the `item,amount` sheets that are dropped into `inbox`, a folder beside this file.
# For HDFS, set OUTPUT_PREFIX=webhdfs://localhost:9870/sales/totals.
name: folder-to-files
batch: {interval: 10s}

sources:
  - directory:
      path: ${INBOX:-inbox}
      skip_lines: 1

steps:
  - transform: fields
    config: {separator: ",", csv: true, key: "{0}", value: "{1}"}
  - reduce: sum

sinks:
  - files:
      prefix: ${OUTPUT_PREFIX:-out/totals}
      format: ${OUTPUT_FORMAT:-text}
