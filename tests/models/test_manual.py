"""The examples in the manual's page on ready-made models."""

import re
from pathlib import Path

from reparam import models

PAGE = (Path(__file__).resolve().parents[2] / "docs" / "models.md").read_text()


def test_the_examples_run():
    namespace = {}
    for block in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL):
        exec(block, namespace)


def test_every_model_is_listed():
    assert all(f"| `{name}` |" in PAGE for name in models.__all__)
