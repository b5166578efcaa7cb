"""Run the benchmarks named on the command line, or all, and print the tables that the manual quotes."""

import sys
from importlib import import_module
from pathlib import Path

known = sorted(path.stem for path in Path(__file__).parent.glob("[a-z]*.py"))
wanted = sys.argv[1:] or known
if unknown := set(wanted) - set(known):
    sys.exit(f"Unknown benchmark {', '.join(unknown)}. Choose from: {', '.join(known)}.")
for name in wanted:
    print(f"\n## {name}\n", flush=True)
    import_module(f"benchmarks.{name}").main()
