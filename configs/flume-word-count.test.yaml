tests:
  - name: both agents add to the same totals, which outlive a restart
    batches:
      - input: {pushed: [disk full], pulled: [disk slow]}
        expect: [[disk, "2"], [full, "1"], [slow, "1"]]
      - restart: true
        input: {pulled: [disk]}
        expect: [[disk, "3"]]
