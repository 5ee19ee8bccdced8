"""JSON that any parser accepts, with infinities that stay numbers."""

import json
import re
from typing import Any

_STRING_OR_CONSTANT = re.compile(r'"(?:[^"\\]|\\.)*+"|Infinity|NaN')
_CONSTANTS = {"Infinity": "1e999", "NaN": "null"}


def dumps(value: Any) -> str:
    """`value` as JSON. Infinity is 1e999, which reads back as the infinite float; NaN is null."""
    text = json.dumps(value, indent=2, default=lambda numpy_value: numpy_value.tolist())
    return _STRING_OR_CONSTANT.sub(lambda match: _CONSTANTS.get(match[0], match[0]), text)
