"""What only a process of its own can show: imports, pipes, terminals and signals."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pytest

import rtdsl

RTDSL = [sys.executable, "-m", "rtdsl"]
on_posix = pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal and signals")


@pytest.mark.parametrize(
    ("call", "unwanted"),
    [
        ("--help", {"numpy", "lark"}),
        ("check drift.rtm", {"casadi", "cvxpy", "sympy", "matplotlib"}),
        ("run cart.rtm", {"cvxpy", "sympy", "matplotlib", "distributed"}),
    ],
)
def test_a_command_imports_only_what_it_needs(call, unwanted):
    ran = subprocess.run(
        [sys.executable, "-X", "importtime", *RTDSL[1:], *call.split()], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in ran.stderr.splitlines()}
    assert ran.returncode == 0 and "click" in imported
    assert not imported & unwanted


def test_the_version():
    assert subprocess.check_output([*RTDSL, "--version"], text=True) == f"rtdsl {rtdsl.__version__}\n"


def test_a_closed_pipe_loses_neither_the_file_nor_the_status():
    read, write = os.pipe()
    os.close(read)
    call = [*RTDSL, "run", "cart.rtm", "--time-limit", "0", "--out", "cart.rts"]
    ran = subprocess.run(call, stdout=write, stderr=subprocess.PIPE, text=True)
    os.close(write)
    assert (ran.returncode, ran.stderr) == (3, "wrote cart.rts\n")


def test_an_ascii_terminal_gets_escapes():
    Path("cart.rtm").write_text(Path("cart.rtm").read_text().replace("motor", "θ"), "utf-8")
    ran = subprocess.run(
        [*RTDSL, "run", "cart.rtm"], capture_output=True, env=os.environ | {"PYTHONIOENCODING": "ascii"}
    )
    assert (ran.returncode, ran.stderr) == (0, b"")
    assert rb"\u03b8" in ran.stdout


@on_posix
def test_progress_shows_on_a_terminal_and_ctrl_c_keeps_the_iterate():
    import pty

    terminal, other_end = pty.openpty()
    call = [*RTDSL, "run", "drift.rtm", "--json", "--out", "drift.rts", "--samples", "10000000", "--jobs", "1"]
    with subprocess.Popen(
        call, stdout=subprocess.PIPE, stderr=other_end, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)
    ) as process:
        os.close(other_end)
        shown = b""
        while b"iteration" not in shown:
            shown += os.read(terminal, 1000)
        process.send_signal(signal.SIGINT)
        with suppress(OSError):
            while more := os.read(terminal, 1000):
                shown += more
        answer = json.load(process.stdout)
    os.close(terminal)
    assert (process.returncode, answer["status"]) == (3, "not_converged")
    assert b"interrupted" in shown and b"Traceback" not in shown
    assert rtdsl.read_solution("drift.rts").message == answer["message"]


def test_verbose_logs_on_standard_error_only():
    ran = subprocess.run([*RTDSL, "run", "cart.rtm", "--json", "--verbose"], capture_output=True, text=True)
    assert json.loads(ran.stdout)["status"] == "converged"
    assert "compiling" in ran.stderr and "finished: converged" in ran.stderr
    assert all(re.match(r" *\d+ ms  \S", line) for line in ran.stderr.splitlines())


@on_posix
@pytest.mark.parametrize(("name", "statuses"), [("SIGTERM", (143, -15)), ("SIGKILL", (-9,))])
def test_no_worker_outlives_a_sweep_that_is_ended(name, statuses):
    call = [*RTDSL, "sweep", "cart.rtm", "--vary", "distance=1 km to 2 km in 900", "-o", "trade.csv", "--jobs", "2"]
    with subprocess.Popen(call, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
        while not Path("trade.csv").exists() and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(getattr(signal, name))
        output, _ = process.communicate(timeout=30)  # the workers share the pipe, so it ends only when they have
    assert process.returncode in statuses
    assert "Traceback" not in output
    assert ",converged," in Path("trade.csv").read_text()
