"""The examples in the manual's page on ready-made models."""

from pathlib import Path

from reparam import models

PAGE = (Path(__file__).resolve().parents[2] / "docs" / "models.md").read_text()


def test_every_model_is_listed():
    assert all(f"| `{name}` |" in PAGE for name in models.__all__)
