"""Run the benchmark suite, and print its results as Markdown tables.

Arguments go to pytest, so `python -m benchmarks -k optimum` runs a part.
"""

import json
import os
import platform
import subprocess
import sys
import tempfile
from itertools import groupby
from pathlib import Path
from xml.etree import ElementTree


def duration(seconds):
    unit, size = ("s", 1) if seconds >= 1 else ("ms", 1e-3) if seconds >= 1e-3 else ("µs", 1e-6)
    return f"{seconds / size:.3g} {unit}"


def least_time(row):
    return row["extra_info"].get("seconds", row["stats"]["min"])


def print_tables(results):
    """Print one table for each group, with times as ratios to its first row."""
    for group, members in groupby(results, key=lambda result: result["group"]):
        rows = list(members)
        print(f"\n### {group}\n\n| | time | ratio | peak MiB | error |\n|---|--:|--:|--:|--:|")
        for row in rows:
            facts, time = row["extra_info"], least_time(row)
            ratio = time / least_time(rows[0])
            cells = [
                facts["name"],
                duration(time),
                f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}",
                "" if facts["peak"] is None else f"{facts['peak'] / 2**20:,.0f}",
                "" if facts["error"] is None else f"{facts['error']:.0e}",
            ]
            print(f"| {' | '.join(cells)} |")


def main():
    with tempfile.TemporaryDirectory() as folder:
        results, outcomes = Path(folder, "results.json"), Path(folder, "outcomes.xml")
        command = [sys.executable, "-m", "pytest", Path(__file__).parent, "-q", "--benchmark-quiet"]
        options = [f"--benchmark-json={results}", f"--junit-xml={outcomes}", *sys.argv[1:]]
        status = subprocess.call([*command, *options], stdout=sys.stderr)
        if results.exists() and results.stat().st_size:
            report = json.loads(results.read_text())
            processor = report["machine_info"]["cpu"].get("brand_raw", platform.machine())
            print(f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}")
            print_tables(report["benchmarks"])
        for case in ElementTree.parse(outcomes).iter("testcase") if outcomes.exists() else ():
            for skip in case.iter("skipped"):
                print(f"\nskipped: {case.get('name')}: {skip.get('message')}")
    sys.exit(status)


if __name__ == "__main__":
    main()
