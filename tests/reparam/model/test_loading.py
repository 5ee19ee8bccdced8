from pathlib import Path

import pytest
import sympy as sp

from reparam.errors import ModelError
from reparam.model.loading import load_model, read_model

SAMPLE = Path(__file__).parents[2] / "samples" / "model-format-1.toml"
TEXT = SAMPLE.read_text(encoding="utf-8")


def moments(formula, rest=""):
    return f'kind = "moments"\nmoments = ["{formula}"]\n[parameters]\na = [0, 1]\n{rest}'


def chain(step, length):
    lines = (f'd{i + 1} = "{step.replace("@", f"d{i}")}"\n' for i in range(length))
    return moments(f"d{length}", '[define]\nd0 = "a + x"\n' + "".join(lines))


def test_format_1_still_loads():
    model = load_model(SAMPLE)
    beta, zeta, pi2, pi3, z = sp.symbols("beta zeta pi2 pi3 z")
    v = zeta + beta * z
    assert model.names == ("beta", "zeta", "pi1", "pi2", "pi3")
    assert model.parameters[pi3] == (-0.995, 0.995)
    assert (dict(model.beta), dict(model.data)) == ({beta: 0}, {z: "binary"})
    assert model.constraints == (zeta + beta >= 0.005, zeta + beta <= 0.995)
    assert sp.cancel(model.probabilities[1, 1] - pi2 * v / (1 - pi3 * (1 - pi2) * (1 - v))) == 0


SAVED = {
    "bom": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 unmarked": TEXT.encode("utf-16-be"),
    "windows": ("# modèle\n" + TEXT).replace("\n", "\r\n").encode("cp1252") + b"\x1a",
    "old mac": TEXT.replace("\n", "\r").encode(),
    "word processor": TEXT.replace('"', "”").replace("-", "−").replace(" =", "\xa0=").encode(),
    "indented": TEXT.replace("\n", " \n\t").encode(),
    "capital kind": TEXT.replace("discrete", "Discrete").encode(),
}


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them(name, tmp_path):
    (tmp_path / "m.toml").write_bytes(SAVED[name])
    assert load_model(tmp_path / "m.toml") == load_model(SAMPLE)


def test_definitions_come_in_any_order_and_under_any_name():
    model = read_model(moments("u", '[define]\nu = "`v 1` + e5"\n"v 1" = "a*x"\ne5 = "1e5"'), "m")
    assert model.moments == (sp.Symbol("a") * sp.Symbol("x") + 1e5,)


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("format = 1", "format = 3", "line 1: format: .*Upgrade"),
        ("kind =", "Kind =", "line 2: Kind: .*Did you mean 'kind'"),
        ('kind = "discrete"', "", "'kind' is missing"),
        ('"discrete"', '"discret"', "line 2: .*Did you mean 'discrete'"),
        ('"discrete"', "discrete", "line 2, column 8.*in quotes"),
        ("constraints", "constraint", "line 5: .*Did you mean 'constraints'"),
        ("[parameters]", "[parameter]", "line 7: .*Did you mean 'parameters'"),
        ('["beta"]', '["bta"]', "line 4: .*Did you mean 'beta'"),
        ('outcomes = ["y", "d"]', "", "needs the key 'outcomes'"),
        ("zeta = [0.005, 0.995]", "zeta = [1, 0]", "line 9: parameters.zeta: .*reversed"),
        ("zeta = [0.005, 0.995]", "zeta = [0,005, 0,995]", "line 9"),
        ("beta*z", "beta z", "line 18: define.v: unexpected 'z', at position 13"),
        ("beta*z", "c1", r"define.\w+: .*circle"),
        ("v = ", "zeta = ", "already a parameter"),
        ('"pi1 - c1"', '"pi1 - lgo(c1)"', "line 24: probabilities.1,0: .*Did you mean 'log'"),
        ('"pi1 - c1"', "true", "line 24: .*formula in quotes"),
        (' "zeta + beta <=', '\n# "x"\n"zeta + * beta <=', r"line 7: constraints\[2\]"),
    ],
)
def test_mistakes_are_located(old, new, message):
    assert old in TEXT
    with pytest.raises(ModelError, match=message):
        read_model(TEXT.replace(old, new), "m.toml")


@pytest.mark.parametrize("table", ["", "[data]\n", "[define]\n", "[quantities]\n"])
@pytest.mark.parametrize("line", ['beta = ["a"]', 'beta = "a"', 'constraints = "a < 0.5"'])
def test_a_key_below_a_heading_is_not_ignored(table, line):
    with pytest.raises(ModelError, match="above the first"):
        read_model(moments("a - x", table + line), "m")


def test_beta_may_name_a_parameter_or_a_definition():
    assert read_model(moments("a - beta", 'beta = ["-inf", "pi"]'), "m").names == ("a", "beta")
    assert read_model(moments("beta - x", '[define]\nbeta = "a"'), "m").columns == ("x",)


LIMITS = {
    "larger than 5 MB": moments("a") + "#" * 5_000_000,
    "deeper than 200": moments("sin(" * 201 + "a" + ")" * 201),
    "define.d201: nesting": chain("max(@, x)", 500),
    "limit is 1,000": moments("a", "".join(f"p{i} = [0, 1]\n" for i in range(1000))),
    "limit is 10,000": moments('a", "' * 10_000 + "a"),
    "too many entries": moments('a", "' * 200_000 + "a"),
    "power is too large": moments("a*9**9**9"),
    "number is too large": chain("@^2", 15).replace("a + x", "9"),
    "expression expands": chain("abs(@) + max(@, a)", 100),
    "model expands": chain("@*(1 + @)", 15).replace('["d15"', "[" + '"d15",' * 100),
    "lists or keys": "a." * 1000 + "a = 1",
    "nested too deeply": "a = " + "[" * 5000,
}


@pytest.mark.parametrize("message", LIMITS)
def test_limits(message, tmp_path):
    (tmp_path / "m.toml").write_text(LIMITS[message])
    with pytest.raises(ModelError, match=message):
        load_model(tmp_path / "m.toml")


def test_unreadable_files(tmp_path):
    (tmp_path / "model.toml").write_bytes(bytes(range(256)))
    for path, message in [
        (tmp_path / "model.toml", "not text"),
        (tmp_path / "modle.toml", "does not exist. Did you mean 'model.toml'"),
        (tmp_path, "Cannot read"),
        (None, "Expected the path"),
    ]:
        with pytest.raises(ModelError, match=message):
            load_model(path)
