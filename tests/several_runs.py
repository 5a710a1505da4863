"""Trains one run after another on the ranks that torchrun started, which saves starting them for each."""

import json
import sys

from support import run

for folder, overrides in json.loads(sys.argv[1]):
    run(folder, *overrides)
