"""One function for each command. Each imports the heavy libraries only as it needs them."""

import os
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import reparam as rp
from reparam.cli import fitted, strict_json, values
from reparam.errors import ReparamError

_ESTIMATION = ("counts", "weights", "cluster", "hac", "covariance", "start")
_FITTING = ("weighting", "search", "absorb", "small_sample")
_DIAGNOSIS = ("scale", "kernel", "bandwidth", "cutoff", "draws", "seed")
_TESTING = ("level", "statistic", "critical_value", "alternative", "projection", "draws", "seed")
_READERS: dict[str, Any] = {
    "hac": values.hac,
    "start": values.start,
    "scale": values.scale,
    "weighting": values.weighting,
}


def demo(arguments: Namespace) -> None:
    """`reparam demo`."""
    from reparam.cli.demo import run

    run()


def derive(arguments: Namespace) -> int:
    """`reparam derive`."""
    rep = rp.derive(rp.load_model(arguments.model), **_given(arguments, "pi", "method", "data"))
    checks = [rep.verify()] if arguments.verify else []
    if arguments.json:
        verification = {"verification": checks[0].to_dict()} if checks else {}
        print(strict_json.dumps({**rep.to_dict(), **verification}))
    else:
        _show(arguments, [rep.report() if arguments.steps else rep, *checks])
    return 0 if all(checks) else 1


def fit(arguments: Namespace) -> None:
    """`reparam fit`."""
    model = _fixed(rp.load_model(arguments.model), arguments)
    functions, hypotheses = arguments.interval or [], arguments.test or []
    options = _given(arguments, *_TESTING)
    asks = functions or hypotheses or fitted.asks_for_sets(arguments)
    if options and arguments.json and not asks:
        raise ReparamError(f"With --json, {next(iter(options))}= needs an --interval or a --test.")
    for function in functions:  # a slip of the pen should not have to wait for the estimate
        model.function_of_parameters(function.strip())
    fitted.check(arguments)
    estimation = _given(arguments, *_ESTIMATION, *_FITTING)
    result = rp.fit(_in_coordinates(model, arguments), _data(model, arguments), **estimation)
    tests = {text: result.test(values.hypothesis(text), **options) for text in hypotheses}
    sets = {text: result.confidence_set(text.strip(), **options) for text in functions}
    j_tests = [result.j_test(modified=arguments.j_test == "modified")] if arguments.j_test else []
    tables = fitted.tables(result, arguments, options)
    fitted.write_files(result, arguments, options)
    if arguments.json:
        answers = {
            "confidence_sets": {text: found.intervals for text, found in sets.items()},
            "confidence_set_details": {text: found.to_dict() for text, found in sets.items()},
            "tests": {text: test.to_dict() for text, test in tests.items()},
            "j_test": j_tests[0].to_dict() if j_tests else None,
            **{name: table.values for name, table in tables.items()},
        }
        print(strict_json.dumps({**result.to_dict(), **answers}))
    else:
        first = _estimates(result) if asks else result.summary(**options)
        shown = [table.document for table in tables.values()]
        _show(arguments, [first, *sets.values(), *tests.values(), *j_tests, *shown])


def compare(arguments: Namespace) -> None:
    """`reparam compare`."""
    paths, estimation = arguments.models, _given(arguments, *_ESTIMATION, *_FITTING)
    stems = [Path(path).stem for path in paths]
    titles = stems if len(set(stems)) == len(stems) else paths
    models = [_fixed(rp.load_model(path), arguments) for path in paths]
    fits = [rp.fit(model, _data(model, arguments), **estimation) for model in models]
    table = rp.compare(
        dict(zip(titles, fits, strict=True)), arguments.interval, **_given(arguments, *_TESTING)
    )
    if arguments.json:
        print(strict_json.dumps(table.to_dict()))
    else:
        _show(arguments, [table])


def diagnose(arguments: Namespace) -> None:
    """`reparam diagnose`."""
    model, options = rp.load_model(arguments.model), _given(arguments, *_ESTIMATION, *_DIAGNOSIS)
    found = rp.quasi_jacobian(model, _data(model, arguments), **options)
    if arguments.json:
        print(strict_json.dumps(found.to_dict()))
    else:
        _show(arguments, [found])


def export(arguments: Namespace) -> None:
    """`reparam export`."""
    model, out = rp.load_model(arguments.model), arguments.out
    if os.path.realpath(os.path.expanduser(out)) == os.path.realpath(arguments.model):
        raise ReparamError(f"{out} is the model file itself. Give the export another name.")
    rp.export(_in_coordinates(model, arguments), out, **_given(arguments, "backend"))
    print(f"Wrote {out}.")


def _given(arguments: Namespace, *names: str) -> dict[str, Any]:
    """Those of the options `names` that the user gave, as the library takes them."""
    found = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    return {name: _READERS[name](v) if name in _READERS else v for name, v in found.items()}


def _fixed(model: "rp.Model", arguments: Namespace) -> "rp.Model":
    return model if arguments.fix is None else model.fix(values.fix(arguments.fix))


def _in_coordinates(model: "rp.Model", arguments: Namespace) -> Any:
    choices = _given(arguments, "pi", "method")
    return rp.derive(model, **choices) if choices else model


def _data(model: "rp.Model", arguments: Namespace) -> Any:
    from reparam.criterion.families import criterion_for  # jax is slow to import

    return arguments.data if criterion_for(model).has_rows else values.reduced_form(arguments.data)


def _estimates(result: "rp.Fit") -> Any:
    """The printed fit, without its advice for Python."""
    from reparam.text.document import Document

    blocks = result._document().blocks
    return Document([b for b in blocks if not (isinstance(b, str) and b.startswith("summary()"))])


def _show(arguments: Namespace, results: Sequence[Any]) -> None:
    texts = (result.to_latex().rstrip() if arguments.latex else str(result) for result in results)
    print("\n\n".join(texts))
