"""What the benchmarks share: running the program, and a table of figures beside their targets."""

import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PEAK_UNIT = 1 if sys.platform == "darwin" else 1024  # of ru_maxrss, in bytes


class Report:
    """Prints each figure as it comes, and remembers the targets that were missed."""

    def __init__(self):
        self.missed = []
        cpu = Path("/proc/cpuinfo")
        names = [line for line in cpu.read_text().splitlines() if "model name" in line] if cpu.exists() else []
        print(f"{names[0].partition(': ')[2] if names else platform.processor()}, {os.cpu_count()} cores")

    def show(self, name, value, unit="", *, at_most=None, at_least=None):
        verdict = ""
        if at_most is not None or at_least is not None:
            met = value <= at_most if at_least is None else value >= at_least
            target = f"≤ {at_most:g}" if at_least is None else f"≥ {at_least:g}"
            verdict = f"{'met' if met else 'MISSED'}: {target}"
            self.missed += [] if met else [name]
        print(f"  {name:<66} {value:>9.3g} {unit:<3} {verdict}", flush=True)

    def run(self, parts):
        """Run the parts that the command line names, or all, and exit with 1 if a target was missed."""
        by_name = {part.__name__: part for part in parts}
        if unknown := set(sys.argv[1:]) - set(by_name):
            sys.exit(f"No such part: {', '.join(unknown)}. There are {', '.join(by_name)}.")
        for name in sys.argv[1:] or by_name:
            print(f"\n{name}: {by_name[name].__doc__.splitlines()[0]}", flush=True)
            by_name[name](self)
        sys.exit(f"\nMissed: {'; '.join(self.missed)}" if self.missed else 0)


def run_program(*words, env=None, out=None, cwd=ROOT):
    """result.json of a real run in a new process, with its `wall_seconds` and `peak_bytes` added."""
    with tempfile.TemporaryDirectory() as scratch:
        out = out or scratch
        started = time.perf_counter()
        command = [sys.executable, *map(str, words), "--quiet", "--out", out]
        process = subprocess.Popen(command, cwd=cwd, env=os.environ | (env or {}), stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        peak = usage.ru_maxrss * PEAK_UNIT
        result = json.loads(Path(out, "result.json").read_text())
        return result | {"wall_seconds": time.perf_counter() - started, "peak_bytes": peak}
