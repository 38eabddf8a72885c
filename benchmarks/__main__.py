"""python -m benchmarks [NAME [ARGUMENTS]]: one benchmark, or all of them in turn."""

import subprocess
import sys
from pathlib import Path

FOLDER = Path(__file__).resolve().parent


def names() -> list[str]:
    """The modules that run as programs, with the comparison with peers first."""
    programs = [
        path.stem
        for path in sorted(FOLDER.glob("[!_]*.py"))
        if '__name__ == "__main__"' in path.read_text(encoding="utf-8")
    ]
    return sorted(programs, key=lambda name: name != "peers")


def run(name: str, arguments: list[str]) -> int:
    return subprocess.run([sys.executable, "-m", f"benchmarks.{name}", *arguments]).returncode


def main(argv: list[str]) -> int:
    if argv and argv[0] in names():
        return run(argv[0], argv[1:])
    if argv:
        asked = argv[0] in ("-h", "--help")
        usage = f"{__doc__}\nThe benchmarks are {', '.join(names())}. Each takes --help."
        print(usage, file=sys.stdout if asked else sys.stderr)
        return 0 if asked else 2
    failed = []
    for name in names():
        print(f"\n## {name}\n", flush=True)
        if run(name, []):
            failed.append(name)
    if failed:
        print(f"\nThese benchmarks did not finish: {', '.join(failed)}.", file=sys.stderr)
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
