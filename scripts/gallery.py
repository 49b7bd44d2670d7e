"""Run the gallery's examples, and renew their pictures, verdicts and times in docs/.

python scripts/gallery.py             all of them
python scripts/gallery.py maze door   only these

Each runs in a process and a folder of its own, on one thread. The exit status is 1 if one fails,
or if its report is not converged.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from PIL import Image

ROOT = Path(__file__).resolve().parents[1]
MOST_BYTES = 120_000
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")


def shrink(source: Path, target: Path) -> None:
    """Copy a picture, with as many colours as the limit on its size allows."""
    target.parent.mkdir(exist_ok=True)
    with Image.open(source) as given:
        picture = given.convert("RGB")
    for colours in (256, 128, 64, 32):
        picture.quantize(colours, Image.Quantize.MAXCOVERAGE, kmeans=1).save(target, optimize=True)
        if target.stat().st_size <= MOST_BYTES:
            break


def run(script: Path, docs: Path) -> bool:
    """Run one example, and write what it gives to the gallery. Returns whether it converged."""
    with tempfile.TemporaryDirectory() as folder:
        start = time.perf_counter()
        done = subprocess.run(
            [sys.executable, script],
            cwd=folder,
            env=os.environ | ONE_THREAD,
            capture_output=True,
            text=True,
        )
        seconds = time.perf_counter() - start
        if done.returncode:
            print(f"{script.stem}: failed\n{done.stderr}", flush=True)
            return False
        shrink(Path(folder, f"{script.stem}.png"), docs / "gallery" / f"{script.stem}.png")
    report = dict(re.findall(r"(?m)^(\w+)  +(.*)", done.stdout))
    converged = report["converged"] == "True"
    merit = f'optimality "{report["optimality"]}"'
    if "exploitability" in report:
        merit = f"exploitability {float(report['exploitability']):.2%}"
    outcome = (
        f"takes {seconds:.0f} seconds. The report is {'' if converged else '**not** '}converged, "
        f"with the cost {float(report['cost']):#.3g} and the {merit}."
    )
    print(f"{script.stem} {outcome}\n    {report['reason']}", flush=True)
    page, link = docs / "gallery.md", f"[examples/{script.name}](../examples/{script.name})"
    lines = page.read_text("utf-8").splitlines()
    lines = [f"{link} {outcome}" if line.startswith(link) else line for line in lines]
    page.write_text("\n".join(lines) + "\n", "utf-8")
    return converged


def main(arguments: list[str] | None = None, root: Path = ROOT) -> int:
    scripts = {script.stem: script for script in sorted(root.glob("examples/*.py"))}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(scripts))
    names = parser.parse_args(arguments).names or scripts
    if unknown := [name for name in names if name not in scripts]:
        parser.error(f"there is no example {unknown[0]}; choose from {', '.join(scripts)}")
    results = [run(scripts[name], root / "docs") for name in names]
    return 0 if all(results) else 1


if __name__ == "__main__":
    sys.exit(main())
