"""CPU seconds to read large files.

python benchmarks/reading.py [--rows N] [--against OTHER_CHECKOUT]
"""

import argparse
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parent.parent
TIMED = """
import sys, time, warnings
from jaxlife import read_sample
warnings.simplefilter("ignore")
start = time.process_time()
read_sample(sys.argv[1])
print(time.process_time() - start)
"""
# The header, and a row from its number, time and event.
LAYOUTS = {
    "time and event": ("time,event", "{1:.4f},{2}"),
    "one column": ("time", "{1:.4f}"),
    "decimal commas": ("Hours;Failed", "{3};{2}"),
    "quoted row names": ('"","time","status"', '"{0}",{1:.4f},{2}'),
    "unused columns": ("id,time,event,lot,temp", "A{0},{1:.4f},{2},L{4},8{4}.5"),
}


def lines(row: str, rows: int) -> Iterator[str]:
    random = np.random.default_rng(0)
    times, events = 1 + 1000 * random.weibull(2, rows), random.integers(2, size=rows)
    for number, (time, event) in enumerate(zip(times.tolist(), events.tolist()), start=1):
        yield row.format(number, time, event, f"{time:.4f}".replace(".", ","), number % 7) + "\n"


def seconds(checkout: Path, file: Path) -> float:
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    command = [sys.executable, "-c", TIMED, str(file)]
    return float(subprocess.check_output(command, cwd=checkout, env=environment))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--against", type=Path, help="another checkout, to compare with")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        for name, (header, row) in LAYOUTS.items():
            with (path := Path(folder) / "sample.csv").open("w") as file:
                file.write(header + "\n")
                file.writelines(lines(row, arguments.rows))
            report = f"{name:18}{(ours := seconds(ROOT, path)):7.1f} s"
            if arguments.against:
                theirs = seconds(arguments.against, path)
                report += f" against {theirs:.1f} s: {ours / theirs:.2f} times"
            print(report, flush=True)


if __name__ == "__main__":
    main()
