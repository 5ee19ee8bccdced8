"""`monte_carlo`: size, power, coverage and length, here or on a Dask cluster."""

from __future__ import annotations

import os
import uuid
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from reparam.errors import ReparamError, whole_number
from reparam.inference.simulation.checkpoint import Checkpoint
from reparam.inference.simulation.plan import Batch, Plan, read_plan
from reparam.inference.simulation.replicate import Record, run_batch
from reparam.inference.simulation.study import Study, collect
from reparam.model.aliases import Function, Functions
from reparam.model.base import Model
from reparam.text.progress import progress

if TYPE_CHECKING:
    from distributed import Client

_ATTEMPTS = 3  # at a task that is cancelled; so many cancellations are surely meant
_plan_of_worker: dict[str, Plan] = {}


def monte_carlo(
    model: Model,
    truth: Mapping[Any, ArrayLike] | Sequence[Mapping[Any, ArrayLike]],
    n: int | Sequence[int],
    functions: Function | Sequence[Functions] | None = None,
    *,
    replications: int = 1000,
    nulls: ArrayLike | None = None,
    tests: Sequence[Mapping[str, Any]] | Mapping[str, Mapping[str, Any]] | None = None,
    level: float = 0.95,
    lengths: bool | int = False,
    seed: int = 0,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Client | None = None,
    **fit_options: Any,
) -> Study:
    """Simulate from `model`, fit each sample, and test.

    Args:
        model: A model that has a simulator.
        truth: The true values by name, where lists of values span a grid. It may also be a list of
            such mappings.
        n: The sample size, or a list of them.
        functions: The functions to test, each on its own. A list within the list is tested jointly.
            The default is every parameter.
        replications: The number of samples in each cell. A cell is one truth with one sample size.
        nulls: The values to test, for power. By default the true value, for size and coverage.
        tests: A list of options for `Fit.test`, or a mapping from labels to options. By default,
            the default test and the standard Wald test.
        level: One minus the significance level of the tests.
        lengths: Also compute confidence sets: in every replication, or in this many of each cell.
        seed: With the cell and the number of a replication, this fixes its sample.
        checkpoint: A file that keeps finished work, from which the same call resumes.
        client: A `dask.distributed.Client` to run on. The numbers do not depend on it.
        **fit_options: Options for `fit`, such as `cluster`.

    Returns:
        The rates of rejection and coverage, and the outcome of each replication. A replication that
        fails is counted with its cause, and raises nothing.

    Raises:
        ModelError: The model has no simulator, or a function cannot be read.
        ReparamError: An option is not valid, the checkpoint belongs to another study, or the
            cluster was closed.

    Example:
        >>> # help(rp) defines model
        >>> tests = {"standard": {"critical_value": "standard"}}
        >>> truth = {"g": 1, "t": [0, 1]}
        >>> study = rp.monte_carlo(model, truth, 100, "t", replications=4, tests=tests)
        >>> study.table["failed"].tolist()
        [0, 0]
    """
    replications = whole_number("replications", replications, 1)
    sets = 2**62 if lengths is True else whole_number("lengths", lengths, 0)
    plan = read_plan(model, truth, n, functions, nulls, tests, level, sets, seed, fit_options)
    if client is not None and not hasattr(client, "submit"):
        raise ReparamError("client must be a dask.distributed.Client.")
    store = None if checkpoint is None else Checkpoint(checkpoint, plan)
    plan = store.plan if store else plan
    batches, done = plan.batches(replications), dict(store.done) if store else {}
    left = [batch for batch in batches if batch not in done]
    work = (
        ((b, run_batch(plan, b)) for b in left)
        if client is None
        else _on_cluster(client, plan, left)
    )
    with progress(sum(batch.stop - batch.start for batch in left), "replications") as bar:
        for batch, records in work:
            done[batch] = records
            if store:
                store.add(batch, records)
            bar.update(batch.stop - batch.start)
    return collect(plan, [record for batch in batches for record in done[batch]])


def _on_cluster(
    client: Any, plan: Plan, batches: list[Batch]
) -> Iterator[tuple[Batch, list[Record]]]:
    """Each task carries its plan, so that the scheduler can run it again if its worker dies."""
    import cloudpickle
    from distributed import as_completed

    packed, token = cloudpickle.dumps(plan), uuid.uuid4().hex
    futures: dict[Any, Batch] = {}
    attempts: Counter[Batch] = Counter()
    finished = as_completed(loop=client.loop)

    def submit(batch: Batch) -> None:
        attempts[batch] += 1
        if attempts[batch] > _ATTEMPTS or client.status != "running":
            raise ReparamError(
                "The cluster was closed, or keeps cancelling the study's tasks. With checkpoint=, "
                "the same call resumes from the finished work."
            )
        future = client.submit(_on_worker, token, packed, *batch, pure=False)
        futures[future] = batch
        finished.add(future)

    try:
        for batch in batches:
            submit(batch)
        for future in finished:
            batch = futures.pop(future)
            try:
                records = future.result()
            except CancelledError:
                submit(batch)
            else:
                yield batch, records
    finally:
        if client.status == "running":
            client.cancel(list(futures))


def _on_worker(token: str, packed: bytes, *batch: int) -> list[Record]:
    """A worker unpacks the plan once, so that it compiles the model once."""
    import cloudpickle

    if (plan := _plan_of_worker.get(token)) is None:
        _plan_of_worker.clear()
        plan = _plan_of_worker.setdefault(token, cloudpickle.loads(packed))
    return run_batch(plan, Batch(*batch))
