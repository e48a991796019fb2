"""Copy mpiexec's standard error, less Open MPI's banners about an exit status.

slabmpi has said what went wrong by then. Open MPI's own quiet mode would also hide the only
word on a rank that crashed or ran out of memory.
"""

import os
import re
import select
import signal
import sys

RULE = b"-" * 74
BANNER = re.compile(RULE + rb"\n.*?" + RULE + rb"\n?", re.DOTALL)
ABOUT_STATUS = re.compile(rb'non-zero (exit code|status)|MPI_ABORT was invoked|calling\s+"abort"')


def read() -> bytes:
    """What has arrived, with any banner in it complete. Lines would hold back a progress bar."""
    text = os.read(0, 65536)
    while text.count(RULE) % 2 and select.select([0], [], [], 1)[0]:
        if not (rest := os.read(0, 65536)):
            break
        text += rest
    return text


def main() -> None:
    # A signal to the whole job must not cost us its last words.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1):
        signal.signal(number, signal.SIG_IGN)
    while text := read():
        kept = BANNER.sub(lambda banner: b"" if ABOUT_STATUS.search(banner[0]) else banner[0], text)
        sys.stdout.buffer.write(kept.replace(b"\0", b""))  # Open MPI 5 ends a banner with one
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    main()
