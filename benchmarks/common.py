"""What the studies share: where results go, writing each as it comes, and fresh processes."""

import json
import subprocess
from pathlib import Path

ROOT = Path(__file__).parent.parent
OUTPUT = ROOT / "output" / "benchmarks"


def store(name, results):
    OUTPUT.mkdir(parents=True, exist_ok=True)
    (OUTPUT / f"{name}.json").write_text(json.dumps(results, indent=1))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def median_run(name, command, repeats, environment=None):
    """Run a command that prints a result in JSON. Return the run of median time, with the worst."""
    outputs = [subprocess.check_output(command, env=environment) for _ in range(repeats)]
    runs = [json.loads(output.splitlines()[-1]) for output in outputs]
    runs.sort(key=lambda run: run["seconds"])
    store(name, runs)
    return runs[len(runs) // 2] | {"worst": runs[-1]["seconds"]}
