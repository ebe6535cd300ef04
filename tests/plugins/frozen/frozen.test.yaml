# The .wasm files here are word-split, sum, running-total, top-n and join, compiled for
# weir:plugin@1.0.0 with SDK 1.0.0. Never rebuild them: if this test fails, so do users' plugins.
# Source paths in their panic messages are overwritten with dots.
pipeline:
  name: frozen
  batch: {interval: 1s}
  sources:
    - {id: lines, stdin: {}}
  steps:
    - {id: words, transform: transform.wasm, config: {lowercase: true}}
    - {id: recent, reduce: reduce.wasm, window: {length: 2s}}
    - {id: top, gather: gather.wasm, config: {n: 1}}
    - {id: totals, from: words, update: update.wasm}
    - {id: both, from: [top, totals], cogroup: cogroup.wasm, config: {kind: full}}
  sinks:
    - console: {}
tests:
  - name: one plugin of each kind
    batches:
      - input: [A b a]
        expect: [[a, '["2","2"]'], [b, '[null,"1"]']]
      - input: [b b]
        expect: [[b, '["3","3"]']]
      - restart: true
        input: [a]
        expect: [[b, '["2",null]'], [a, '[null,"3"]']]
