"""`python train.py OVERRIDES` is `craft train OVERRIDES`."""

import sys

from craft.cli import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])
