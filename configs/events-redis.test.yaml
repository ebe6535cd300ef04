tests:
  - name: each batch gives what to add for each user
    batches:
      - input:
          - '{"id": "e1", "user": {"id": "ann"}, "clicks": 2}'
          - '{"id": "e2", "user": {"id": "bob"}, "clicks": 1}'
          - '{"id": "e3", "user": {"id": "ann"}, "clicks": 5}'
        expect: [[ann, "7"], [bob, "1"]]
      - input: [not JSON, '{"id": "e4", "user": {"id": "ann"}, "clicks": 1}']
        expect: [[ann, "1"]]
