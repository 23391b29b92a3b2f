import io
import sys

# The studies and benchmarks print symbols that Windows' default encoding for files lacks.
if isinstance(sys.stdout, io.TextIOWrapper):
    sys.stdout.reconfigure(encoding="utf-8")
