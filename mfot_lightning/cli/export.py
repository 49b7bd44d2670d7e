"""`mfot export`, which needs no figures and so does not wait for matplotlib."""

from argparse import Namespace

from mfot_lightning.api import load
from mfot_lightning.cli import status


def export(options: Namespace) -> int:
    load(options.ckpt_path, options.trust).export(options.output)
    print(f"Wrote {options.output}")
    return status.OK
