"""Under torchrun: the command, and then a Python call in the same processes."""

import json
import sys
from pathlib import Path

import airfusion_perception as af
from airfusion_perception.cli.main import main

if __name__ == "__main__":
    folder, words = Path(sys.argv[1]), sys.argv[2:]
    assert main(["eval", *words, f"output_dir={folder}"]) == 0
    keywords = dict(word.split("=") for word in words) | {"frames": 2}
    metrics = af.evaluate(**keywords, output_dir=folder / "call")
    assert metrics == json.loads((folder / "call/metrics.json").read_text())
