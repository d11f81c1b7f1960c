"""Starts the command by forking an interpreter that has already imported NumPy and h5py.

Those imports take most of the time of a short command, and the tests run about a thousand. Each
command still gets its own process, imports deltarice itself, and exits in the ordinary way.

Each line on stdin is a request in JSON. The reply is a line with the exit status.
"""

import gc
import json
import os
import runpy
import signal
import sys

import h5py  # noqa: F401

gc.freeze()  # Otherwise each child's garbage collector visits, and so copies, all of these objects.
while line := sys.stdin.readline():
    words, folder, outputs, timeout = json.loads(line)
    if child := os.fork():
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)
        continue
    for descriptor, path in enumerate([os.devnull, *outputs]):
        opened = os.open(path, os.O_RDWR)
        os.dup2(opened, descriptor)
        os.close(opened)
    os.chdir(folder)
    signal.alarm(timeout)
    sys.argv, sys.path[0] = words, os.path.dirname(words[0])
    runpy.run_path(words[0], run_name="__main__")
    break
