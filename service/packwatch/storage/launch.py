"""A script that becomes another program, as another user, which is told to stop when its parent dies.

Done between fork and exec, this could deadlock a process that has threads.
"""

import ctypes
import os
import signal
import sys

assert sys.platform != "win32"

_PR_SET_PDEATHSIG = 1


def launch(parent: int, user: int, group: int, command: list[str]) -> None:
    if user != os.geteuid():
        os.setgroups([])
        os.setgid(group)
        os.setuid(user)
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGINT)  # after setuid, which would undo it
    if os.getppid() == parent:
        try:
            os.execve(command[0], command, {"LC_ALL": "C", "TZ": "UTC", "PATH": os.defpath})
        except OSError as error:
            sys.exit(f"FATAL: {command[0]}: {error.strerror}")


if __name__ == "__main__":
    launch(int(sys.argv[1]), int(sys.argv[2]), int(sys.argv[3]), sys.argv[4:])
