tests:
  - name: totals carry on across a restart
    batches:
      - input: ['{"user": {"id": "ann"}, "clicks": 2}', '{"user": {"id": "bob"}, "clicks": 1}']
        expect: [[ann, "2"], [bob, "1"]]
      - restart: true
        input: ['{"user": {"id": "ann"}, "clicks": 5}']
        expect: [[ann, "7"]]
