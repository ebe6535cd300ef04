# The commonest words of standard input so far: weir run stdin-top-words.yaml < book.txt
name: stdin-top-words
checkpoint: none
delivery: at_least_once

sources:
  - stdin: {}

steps:
  - {transform: word-split, config: {lowercase: true}}
  - {reduce: count, running: all}
  - {gather: top-n, config: {n: 3}}

sinks:
  - console: {}
