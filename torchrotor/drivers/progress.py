"""Progress bars on standard error."""

import math
from typing import Any

from tqdm.auto import tqdm


def progress_bar(name: str, unit: str, total: float, *, initial: int = 0, shown: bool = True, **options: Any) -> tqdm:
    length = total if math.isfinite(total) else None
    bar = tqdm(
        desc=name,
        unit=f" {unit}s" if unit else "",
        total=length,
        initial=initial,
        dynamic_ncols=True,
        disable=not shown,
        **options,
    )
    stream = getattr(bar, "fp", None)
    if not stream or not stream.isatty():
        bar.mininterval = 5.0  # a job's log file keeps every redraw
    return bar
