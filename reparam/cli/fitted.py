"""The options of `reparam fit` that evaluate the mean: margins, predictions, files and a plot."""

import os
from argparse import Namespace
from collections.abc import Callable
from typing import Any, NamedTuple

import reparam as rp
from reparam.errors import ReparamError


class Answer(NamedTuple):
    """One table, to print and as plain values."""

    document: Any
    values: Any


def asks_for_sets(arguments: Namespace) -> bool:
    """Whether any of these options uses those of a confidence set."""
    return any(
        value is not None for value in (arguments.margins, arguments.predict, arguments.plot)
    )


def check(arguments: Namespace) -> None:
    """Refuse an option that would be ignored, and an output that would replace an input."""
    if arguments.function is not None and arguments.margins is None and arguments.predict is None:
        raise ReparamError("--function needs --margins or --predict.")
    if arguments.plot_column is not None and arguments.plot is None:
        raise ReparamError("--plot-column needs --plot.")
    inputs = [arguments.model, arguments.data, arguments.predict]
    for out in filter(None, (arguments.fitted, arguments.plot)):
        if _real(out) in map(_real, filter(None, inputs)):
            raise ReparamError(f"{out} is one of the input files. Give the output another name.")


def _real(path: str) -> str:
    return os.path.realpath(os.path.expanduser(path))


def tables(fit: "rp.Fit", arguments: Namespace, options: dict[str, Any]) -> dict[str, Answer]:
    """The marginal effects and the predictions that were asked for, by their keys in JSON."""
    from reparam.text.document import Document, Heading, Table

    answers, function = {}, arguments.function
    if arguments.margins is not None:
        effects = fit.marginal_effects(arguments.margins or None, function=function, **options)
        answers["marginal_effects"] = Answer(effects, effects.to_dict()["table"])
    if arguments.predict is not None:
        frame = fit.predict(
            arguments.predict, function=function, **(options if "level" in options else {})
        )
        rows = [[number, *row] for number, row in enumerate(frame.to_numpy().tolist(), 1)]
        document = Document([Heading("Predictions"), Table(["row", *frame.columns], rows)])
        answers["predictions"] = Answer(document, frame.to_dict("list"))
    return answers


def write_files(fit: "rp.Fit", arguments: Namespace, options: dict[str, Any]) -> None:
    """The fitted values, with one line for each row of the data, and the plot."""
    if arguments.fitted is not None:
        frame = fit.fitted.to_frame().assign(residual=fit.residuals)
        _write(arguments.fitted, lambda path: frame.to_csv(path, index=False, na_rep="NA"))
    if arguments.plot is not None:
        figure: Any = rp.plots.prediction(fit, arguments.plot_column, **options).figure
        _write(arguments.plot, figure.savefig)


def _write(path: str, save: Callable[[str], object]) -> None:
    try:
        save(os.path.expanduser(path))
    except (OSError, ValueError) as error:
        raise ReparamError(f"Cannot write {path}: {error}") from None
