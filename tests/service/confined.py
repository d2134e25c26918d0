"""Runs a command under the unit's SystemCallFilter, built with systemd's own lists and library."""

import ctypes
import errno
import os
import re
import subprocess
import sys

from robot_runtime.service.installation import UNIT, shipped

ALLOW, FAIL = 0x7FFF0000, 0x00050000 | errno.EPERM


def expanded(name):
    if not name.startswith("@"):
        return {name}
    listing = subprocess.check_output(["systemd-analyze", "syscall-filter", name], text=True)
    return set().union(*map(expanded, re.findall(r"(?m)^ +(@?[\w-]+)$", listing)))


allowed = set()
unit = (shipped("systemd") / UNIT.name).read_text()
for denies, names in re.findall(r"(?m)^SystemCallFilter=(~?)(.*)", unit):
    calls = set().union(*map(expanded, names.split()))
    allowed = allowed - calls if denies else allowed | calls

seccomp = ctypes.CDLL("libseccomp.so.2")
seccomp.seccomp_init.restype = ctypes.c_void_p
rules = ctypes.c_void_p(seccomp.seccomp_init(FAIL))
for call in allowed:
    seccomp.seccomp_rule_add(rules, ALLOW, seccomp.seccomp_syscall_resolve_name(call.encode()), 0)
assert seccomp.seccomp_load(rules) == 0
os.execv(sys.argv[1], sys.argv[1:])
