tests:
  - name: an event is keyed by its id, and one without is skipped
    batches:
      - input: ['{"id": "e1", "clicks": 2}', '{"clicks": 1}']
        expect: [[e1, '{"id": "e1", "clicks": 2}']]
