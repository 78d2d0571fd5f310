"""What the studies share: where results go, and writing each as it comes."""

import json
from pathlib import Path

ROOT = Path(__file__).parent.parent
OUTPUT = ROOT / "output" / "benchmarks"


def store(name, results):
    OUTPUT.mkdir(parents=True, exist_ok=True)
    (OUTPUT / f"{name}.json").write_text(json.dumps(results, indent=1))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
