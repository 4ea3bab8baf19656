"""Running the experiments, one on each core, and keeping their results."""

import json
import multiprocessing
import sys
import time
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import astuple
from pathlib import Path

import torch

from paper.experiments import Experiment, Result
from torchrotor import ComputationError, InputError
from torchrotor.support.files import atomic_write

Results = dict[Experiment, Result]


def run_all(experiments: Iterable[Experiment], folder: Path, workers: int) -> Results:
    """Those whose results are in the folder are not run again. One that is refused or fails has only a `failure`."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = {item: folder / f"{'-'.join(map(str, (type(item).__name__, *astuple(item))))}.json" for item in experiments}
    results = {item: result for item, path in paths.items() if (result := _stored(path))}
    waiting, started = sorted(paths.keys() - results, key=lambda item: -item.cost), time.monotonic()
    if results:
        print(f"{len(results)} results are taken from {folder}. Remove it to run them again.", file=sys.stderr)

    def note(item: Experiment, result: Result) -> None:
        results[item], outcome = result, result.get("failure", "done")
        print(f"[{time.monotonic() - started:5.0f} s] {len(results)}/{len(paths)} {item}: {outcome}", file=sys.stderr)

    if workers == 1:
        for item in waiting:
            note(item, _run(item, paths[item]))
        return results
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), torch.set_num_threads, (1,))
    try:
        futures = {pool.submit(_run, item, paths[item]): item for item in waiting}
        for future in as_completed(futures):
            note(futures[future], future.result())
    finally:
        pool.shutdown(cancel_futures=True)
    return results


def _stored(path: Path) -> Result | None:
    """None if there is no whole result, so that it is computed again."""
    try:
        result = json.loads(path.read_bytes())
    except (OSError, ValueError):
        return None
    return result if isinstance(result, dict) and isinstance(result.get("energy"), float) else None


def _run(experiment: Experiment, path: Path) -> Result:
    try:
        result = experiment.run()
    except (InputError, ComputationError) as error:
        return {"failure": str(error)}
    with atomic_write(path) as stream:
        stream.write(json.dumps(result).encode())
    return result
