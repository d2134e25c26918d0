"""ROS, the node and the daemon as real processes, in a namespace that has only loopback.

No discovery can leave it. It has its own /dev/shm too, where DDS would find other tests' nodes.
"""

import contextlib
import json
import os
import shutil
import signal
import subprocess
import threading
from pathlib import Path

import tomli_w
from service.harness import PATIENCE, wait_until
from support import COMMAND, missing

HERE = Path(__file__).parent
PACKAGE = HERE.parents[1] / "drivers" / "ros"
ROS2 = Path(os.environ.get("ROBOT_RUNTIME_ROS2", HERE.parents[1] / ".venv-ros2"))
ROS1_PYTHON = os.environ.get("ROBOT_RUNTIME_ROS1_PYTHON", "/usr/bin/python3")
SYSTEM_PATH = "/usr/bin:/bin:/usr/sbin:/sbin"
SET_UP = "ip link set lo up && mount -t tmpfs none /dev/shm && ip -o link && exec cat"


class Process:
    """Its output is kept, line by line."""

    def __init__(self, command, environment):
        self.lines = []
        self.popen = subprocess.Popen(
            list(map(str, command)),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            env=environment,
            start_new_session=True,
        )
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    @property
    def output(self):
        return "".join(self.lines)

    @property
    def complaints(self):
        return [line for line in self.lines if "[WARN" in line or "[ERROR" in line]

    def wait(self, condition, seconds=PATIENCE):
        def checked():
            ended = not self._reader.is_alive()
            result = condition()
            assert result or not ended, f"it has ended\n{self.output}"
            return result

        return wait_until(checked, seconds, lambda: self.output)

    def says(self, words):
        """The one line that holds them."""
        lines = self.wait(lambda: [line for line in self.lines if words in line])
        assert len([line for line in lines if "no longer so" not in line]) == 1, self.output
        return lines[0]

    @contextlib.contextmanager
    def stalled(self):
        self.popen.send_signal(signal.SIGSTOP)
        yield
        self.popen.send_signal(signal.SIGCONT)

    def end(self, number=None):
        """The exit code."""
        if number is not None:
            self.popen.send_signal(number)
        code = self.popen.wait(PATIENCE)
        self._reader.join()
        return code

    def close(self):
        if self.popen.poll() is None:
            os.killpg(self.popen.pid, signal.SIGKILL)
        self.end()
        self.popen.stdout.close()
        with contextlib.suppress(BrokenPipeError):
            self.popen.stdin.close()

    def _read(self):
        for line in self.popen.stdout:
            self._take(line)

    def _take(self, line):
        self.lines.append(line)


class Robot(Process):
    """robot.py, whose methods are called by name. What it hears is kept by topic."""

    def __init__(self, command, environment):
        self._heard = {}
        super().__init__(command, environment)

    def __getitem__(self, topic):
        return list(self._heard.get(topic, ()))

    def call(self, method, *arguments, seconds=PATIENCE, **options):
        done = len(self["result"])
        print(json.dumps([method, arguments, options]), file=self.popen.stdin, flush=True)
        return self.wait(lambda: self["result"][done:], seconds)[0]

    def next(self, topic, condition=lambda _: True):
        """The first message from now on that meets the condition."""
        start = len(self[topic])
        return self.wait(lambda: next(filter(condition, self[topic][start:]), None))

    def _take(self, line):
        if line.startswith('["'):
            topic, content = json.loads(line)
            self._heard.setdefault(topic, []).append(content)
        else:
            super()._take(line)


class Network(contextlib.ExitStack):
    """Everything that it starts is inside the namespace, and ends with it."""

    def __init__(self, version, folder, **variables):
        """The `variables` are for every process."""
        super().__init__()
        self.version, self.folder = version, folder
        self.python = ROS1_PYTHON if version == 1 else ROS2 / "bin/python"
        self._variables = {"PATH": SYSTEM_PATH, "HOME": str(folder), "PYTHONUNBUFFERED": "1"}
        self._variables |= {"OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": str(PACKAGE)}
        self._variables |= variables
        if version == 1:
            self._variables |= {"ROS_MASTER_URI": "http://127.0.0.1:11311", "ROS_IP": "127.0.0.1"}
            self._variables["ROS_PACKAGE_PATH"] = f"{PACKAGE}:/usr/share"
        else:
            self._variables["PYTHONPATH"] = str(ROS2 / "generated")

    def __enter__(self):
        if self.version == 1 and not shutil.which("rosmaster", path=SYSTEM_PATH):
            missing("ROS 1 is not installed: .ci/run lists its packages")
        if self.version == 2 and not (ROS2 / "generated/tf2_msgs/__init__.py").exists():
            missing("ROS 2 is not installed: run make ros2")
        unshare = ["env", "unshare", "--map-root-user", "--net", "--mount", "sh", "-c", SET_UP]
        self._holder = holder = Process(unshare, {"PATH": SYSTEM_PATH})
        wait_until(lambda: holder.lines)
        if not holder.lines[0].startswith("1: lo:"):
            holder.close()
            missing(f"no network namespace can be made: {holder.output}")
        self.callback(holder.close)
        return self

    def start(self, *command, kind=Process, **variables):
        target = f"--target={self._holder.popen.pid}"
        enter = ["nsenter", target, "--user", "--net", "--mount", "--preserve-credentials"]
        enter += [
            f"--wd={self.folder}",
            "setpriv",
            "--pdeathsig=KILL",
        ]  # even if the test is killed
        process = kind([*enter, *command], self._variables | variables)
        self.callback(process.close)
        return process

    def master(self):
        """ROS 2 needs none."""
        if self.version == 1:
            self.start("rosmaster", "--core")
            self.set_parameter("/run_id", "test")  # which roslaunch waits for

    def set_parameter(self, name, value):
        """On ROS 1's master, once that answers."""
        code = f"import rosgraph; rosgraph.Master('test').setParam({name!r}, {value!r})"
        wait_until(lambda: self.start(self.python, "-c", code).end() == 0)

    def robot(self):
        return self.start(self.python, HERE / "robot.py", self.version, kind=Robot)

    def node(self, variables=(), **parameters):
        if self.version == 1:
            parameters.pop("use_sim_time", None)
            command = [self.python, PACKAGE / "scripts/robot-runtime-ros1"]
            command += [f"_{name}:={value}" for name, value in parameters.items()]
        else:
            command = [ROS2 / "bin/robot-runtime-ros2", *(["--ros-args"] if parameters else [])]
            for name, value in parameters.items():
                command += ["-p", f"{name}:={value}"]
        return self.start(*command, **dict(variables))

    def daemon(self, settings, *provides):
        """With a bridge, and with every address at its default."""
        devices = {"ros": {"driver": "bridge", "provides": provides}}
        log = {"directory": str(self.folder / "logs"), "min_free_mb": 0}
        config = self.folder / "robot.toml"
        config.write_text(tomli_w.dumps({**settings, "devices": devices, "log": log}))
        variables = {"PYTHONPATH": "", **os.environ, "STATE_DIRECTORY": str(self.folder)}
        return self.start(COMMAND, "run", config, **variables)
