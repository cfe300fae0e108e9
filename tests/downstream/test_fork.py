"""A fork at the moment when another thread starts a helper. A slow `free` holds that moment."""

import os
import platform
import shlex
import subprocess
import sys

import pytest

SLOW_FREE = """
#include <unistd.h>
void __libc_free(void *);
static __thread int slow;
void slow_down(void) { slow = 1; }
void free(void *block) { __libc_free(block); if (slow && block) usleep(2000); }
"""

PROGRAM = """
import ctypes, os, signal, threading, time
import numpy as np, sqrtfilt as sf

sf.set_num_threads(2)
factor, rows, stop = sf.Cholesky(np.eye(700)), np.ones((60, 700)), threading.Event()

def repeat(own):
    ctypes.CDLL(None).slow_down()
    while not stop.is_set():
        own.update(rows)

(thread := threading.Thread(target=repeat, args=[factor.copy()])).start()
deaths = 0
for k in range(60):
    time.sleep(1e-4 * k)
    if (child := os.fork()) == 0:
        signal.alarm(60)
        factor.update(rows)
        os._exit(0)
    deaths += os.waitpid(child, 0)[1] != 0
stop.set()
thread.join()
print(deaths)
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="it replaces glibc's free")
def test_a_fork_while_a_helper_starts(tmp_path):
    (source := tmp_path / "slow.c").write_text(SLOW_FREE)
    library, compiler = tmp_path / "slow.so", shlex.split(os.environ.get("CC", "cc"))
    subprocess.run([*compiler, "-shared", "-fPIC", source, "-o", library], check=True)
    # Without its threads' caches, malloc notices a block that is freed twice.
    settings = {"LD_PRELOAD": str(library), "GLIBC_TUNABLES": "glibc.malloc.tcache_count=0"}
    command, env = [sys.executable, "-c", PROGRAM], os.environ | settings
    result = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, env=env)
    assert result.stdout == "0\n", result.stderr
