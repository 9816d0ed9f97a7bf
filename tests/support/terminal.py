"""`packhal` on a pseudo-terminal of its own. It is forked from a process that has the imports
behind it, which would otherwise take most of each test."""

import fcntl
import multiprocessing
import os
import sys
import termios

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["packhal.tools.cli", "packhal.tools.dashboard.sources", "pytest"])


def start_on_terminal(terminal, args, before, environment):
    process = _CONTEXT.Process(target=_main, args=(os.ttyname(terminal), args, before, environment))
    process.start()
    return process


def _main(terminal, args, before, environment):
    from packhal.tools.cli import main
    from packhal.tools.dashboard import app

    os.environ.clear()
    os.environ.update(environment)
    # As a login shell would have arranged.
    os.setsid()
    descriptor = os.open(terminal, os.O_RDWR)
    fcntl.ioctl(descriptor, termios.TIOCSCTTY, 0)
    for number, name in enumerate(("stdin", "stdout", "stderr")):
        os.dup2(descriptor, number)
        stream = os.fdopen(number, "w" if number else "r", 1, encoding="utf-8", closefd=False)
        setattr(sys, name, stream)
        setattr(sys, f"__{name}__", stream)
    app.REDRAW_S = 0.1
    exec(before, {"app": app, "os": os, "sys": sys})
    sys.exit(main(args))
