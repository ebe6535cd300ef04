# Follows log files, and hands each batch's errors to a program as JSON lines.
name: file-to-command
batch: {interval: 5s}

sources:
  - file:
      path: ${LOGS:-logs/*.log}

steps:
  - {transform: filter, config: {contains: ERROR}}

sinks:
  - exec:
      command: [tee, -a, errors.jsonl]
      timeout: 30s
