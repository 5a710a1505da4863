"""Stages for the GPU check that end in every wrong way."""

import os
import time


def crashes(job):
    job.record(before=1)
    raise OSError(
        f"'/home/some one/data' refused {os.environ['SOME_TOKEN']} at https://me:pw@example.invalid/x"
    )


def hangs(job):
    time.sleep(600)


def misses(job):
    job.require("near", 0.5, at_most=1)
    job.require("far", 2, at_most=1)
    job.require("undefined", float("nan"), at_most=1)
