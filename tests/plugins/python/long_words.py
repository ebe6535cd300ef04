"""A transform that emits `(word, 1)` for each long word. It needs nothing but the WIT file."""

import json

from componentize_py_types import Err
from wit_world.imports import host
from wit_world.imports.types import (
    Context,
    Description,
    Output,
    Parts,
    Records,
    RowError,
)

NULL = 0xFFFFFFFF << 32


class Transform:
    min_length = 1

    def configure(self, config: str) -> Description:
        min_length = json.loads(config).get("min_length", 1)
        if not isinstance(min_length, int):
            raise Err("`min_length` must be a whole number")
        # Each call gets a new object, so the config lives on the class.
        Transform.min_length = min_length
        return Description(reads=Parts.VALUE, state=None, subtracts=False)

    def transform(self, context: Context, records: Records) -> Output:
        data = bytearray(b"1")
        keys: list[int] = []
        parents: list[int] = []
        errors: list[RowError] = []
        for row, span in enumerate(records.values.spans):
            if span == NULL:
                continue
            start, length = span & 0xFFFFFFFF, span >> 32
            try:
                words = records.values.data[start : start + length].decode().split()
            except UnicodeDecodeError as error:
                errors.append(RowError(row, str(error)))
                continue
            for word in (word.encode() for word in words if len(word) >= self.min_length):
                keys.append(len(data) | len(word) << 32)
                parents.append(row)
                data += word
        host.count("words", len(keys))
        # A short list repeats its last item, so one span gives every record the value "1".
        values = [1 << 32] if keys else []
        return Output(len(keys), bytes(data), keys, values, headers=[], timestamps=[], parents=parents, errors=errors)
