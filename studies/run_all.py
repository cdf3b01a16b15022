"""Run every study, one after another, with the flags given here."""

import subprocess
import sys
import time
from pathlib import Path

if __name__ == "__main__":
    for script in sorted(Path(__file__).parent.glob("*.py")):
        if script.stem not in ("common", "run_all", "suites"):
            print(f"== {script.name}", flush=True)
            start = time.perf_counter()
            subprocess.run([sys.executable, script, *sys.argv[1:]], check=True)
            print(f"== {script.name} took {time.perf_counter() - start:.0f} s", flush=True)
