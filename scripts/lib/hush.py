"""Copy mpiexec's standard error, less Open MPI's banners about an exit status.

slabmpi has said what went wrong by then. Open MPI's own quiet mode would also hide the only
word on a rank that crashed or ran out of memory.
"""

import re
import signal
import sys

BANNER = re.compile(rb"-{70,}\n(?:(?!-{70,}).*\n)+-{70,}\n")
ABOUT_STATUS = re.compile(rb"non-zero (exit code|status)|MPI_ABORT was invoked")


def main() -> None:
    # A signal to the whole job must not cost us its last words.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        signal.signal(number, signal.SIG_IGN)
    # Not by lines, which would hold back a progress bar. A banner is written in one piece.
    while chunk := sys.stdin.buffer.read1():
        sys.stdout.buffer.write(
            BANNER.sub(lambda banner: b"" if ABOUT_STATUS.search(banner[0]) else banner[0], chunk)
        )
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    main()
