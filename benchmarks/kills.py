"""Kill jobs at random moments, run the same command again, and compare with an unbroken run."""

from __future__ import annotations

import argparse
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from known import content


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    kills, rng, same, resumed = parser.parse_args().kills, random.Random(0), 0, 0
    symstat = [sys.executable, "-m", "symstat"]
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        simulate = ["simulate", "--sym", "D3", "--particles", "3000", "--box", "40", "--out", work / "set"]
        subprocess.run([*symstat, *simulate], check=True, capture_output=True)

        def command(job: str, out: Path) -> list:
            return [*symstat, job, work / "set" / "particles.star", "--sym", "D3", "--out", out]

        seconds = {}
        for job in ("classify", "locate"):
            start = time.perf_counter()
            subprocess.run(command(job, work / job), check=True, capture_output=True)
            seconds[job] = time.perf_counter() - start
        for number in range(kills):
            job, out = ("classify", "locate")[number % 2], work / f"killed-{number}"
            process = subprocess.Popen(command(job, out), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            time.sleep(rng.uniform(0.1, 0.95) * seconds[job])
            process.kill()
            process.wait()
            if not out.exists():
                resumed += (
                    "Resuming" in subprocess.run(command(job, out), check=True, capture_output=True, text=True).stderr
                )
            same += content(out) == content(work / job)
    print(f"{same} of {kills} killed runs ended with the unbroken run's result; {resumed} resumed from checkpoints")
    sys.exit(same != kills)


if __name__ == "__main__":
    main()
