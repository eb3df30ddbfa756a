"""Running the `covey` program, and reading what it prints."""

import json
import os
import re
import subprocess

from helpers import TIMEOUT


def run_covey(binary, *arguments, code=0, at=None, default, **options):
    flags = ["--endpoint", at.endpoint, f"--timeout={TIMEOUT}s"] if at else []
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "input": b""} | options
    done = subprocess.run(
        [binary, *flags, *arguments],
        env=os.environ | {"COVEY_ENDPOINT": default},
        timeout=2 * TIMEOUT,
        check=False,
        **options,
    )
    done.stderr = done.stderr.decode()
    assert done.returncode == code, done.stderr
    return done


def rows(done):
    return [re.split(r" {2,}", line.strip()) for line in done.stdout.decode().splitlines()]


def objects(done):
    return [json.loads(line) for line in done.stdout.splitlines()]
