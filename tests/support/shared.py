"""Reference files that live beside the checkout. Tests that need them skip without them."""

import json
from functools import cache
from pathlib import Path

import pytest

import reparam as rp

SHARED = Path(__file__).resolve().parents[3] / "shared"


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"../shared/{name} is absent")
    return SHARED / name


@cache
def structures():
    listed = json.loads(shared("reference/structures.json").read_text())
    return {entry["name"]: entry for entry in listed}


@cache
def structure_model(name):
    entry = structures()[name]
    data = {**entry["data_bounds"], **dict.fromkeys(entry["binary_data"], "binary")}
    kind = rp.MomentModel if entry["kind"] == "moments" else rp.LinkModel
    return kind(entry["expressions"], entry["parameters"], beta=entry["beta"], data=data)
