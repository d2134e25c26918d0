"""The files that make the daemon a systemd service."""

import os
import re
import stat
from dataclasses import dataclass, field
from pathlib import Path

from robot_runtime.configuration.loader import load_configuration
from robot_runtime.configuration.schema import Configuration
from robot_runtime.configuration.toml_file import read_toml
from robot_runtime.errors import InputError
from robot_runtime.service.access import SOCKETS, Access
from robot_runtime.service.drivers import plan_devices
from robot_runtime.service.kept_map import kept_map
from robot_runtime.service.sandbox import (
    FULL_PATHS,
    HOMES,
    is_within,
    python_paths,
    setting_obstacles,
    start_obstacle,
)

NAME = "robot-runtime"
CONFIGURATION = Path("/etc", NAME, "robot.toml")
STATE = Path("/var/lib", NAME)
CACHE = Path("/var/cache", NAME)  # the unit's NUMBA_CACHE_DIR
UNIT = Path("/etc/systemd/system", f"{NAME}.service")
ENABLED = UNIT.parent / "multi-user.target.wants" / UNIT.name
RULES = Path("/etc/udev/rules.d", f"70-{NAME}.rules")
USERS = Path("/etc/sysusers.d", f"{NAME}.conf")
OWNERSHIP = Path("/etc/tmpfiles.d", f"{NAME}.conf")
UDEV = Path("/run/udev/control")
ACTIVATION = (
    ("systemd-sysusers", str(USERS)),
    ("systemd-tmpfiles", "--create", str(OWNERSHIP)),
    ("udevadm", "control", "--reload"),
    ("udevadm", "trigger", "-s", "tty", "-s", "video4linux", "-s", "firewire"),
    ("systemctl", "daemon-reload"),
)
SERVICE_GROUPS = ("video", "dialout")


@dataclass(slots=True)
class Installation:
    """What to write, by its path on the robot."""

    configuration: Configuration = field(default_factory=Configuration)
    scans: bool = False  # whether a device provides them
    files: dict[Path, bytes] = field(default_factory=dict)
    secrets: set[Path] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)
    obstacles: list[str] = field(default_factory=list)  # to a service that works


def shipped(folder: str) -> Path:
    """`config` or `systemd`, from a checkout or else from the wheel."""
    base = Path(__file__).parents[2]
    checkout = (base / "pyproject.toml").is_file() and (base / folder).is_dir()
    return base / folder if checkout else base / "robot_runtime_files" / folder


def under(root: Path, path: Path) -> Path:
    return root / path.relative_to("/")


def plan_installation(program: Path, config: str | None, root: Path) -> Installation:
    """Check everything and write nothing. `config` is a file, or the name of a shipped one."""
    plan = Installation()
    source = _find(config) if config else under(root, CONFIGURATION)
    configuration = Configuration()
    ownership = [f"# Installed by {NAME} install-service.", f"d {SOCKETS} 0750 {NAME} {NAME}"]
    ownership.append(f"d {CACHE} 0700 {NAME} {NAME}")
    if config or source.exists():
        configuration = plan.configuration = load_configuration(source)
        devices = plan_devices(configuration, str(source))
        plan.scans = any("scan" in device.provides for device in devices)
        Access(configuration)
        _add_configuration(plan, source, root)
    else:
        plan.notes.append(f"Put the robot's configuration in {CONFIGURATION}, and install again.")
    written = read_toml(source) if source.exists() else {}
    if key := written.get("access", {}).get("key"):
        ownership.append(f"z {_quoted(_on_robot(key))} 0640 root {NAME}")
    unit = (shipped("systemd") / UNIT.name).read_text()
    start = f"ExecStart={_quoted(program)} run {CONFIGURATION}"
    programs, folders = [program, *python_paths()], _written_folders(configuration, written, root)
    needed = [_on_robot(name) for name in _named_files(written)]
    needed += [Path(name) for name in (configuration.map.load, configuration.map.save) if name]
    for folder in folders:
        needed.append(folder)
        start += f"\nReadWritePaths={_quoted(f'-{folder}')}"
        if under(root, folder).exists():
            plan.notes.append(f"{folder} exists: let the user {NAME} write there.")
        else:
            ownership.append(f"d {_quoted(folder)} 0750 {NAME} {NAME}")
    unit = re.sub(r"(?m)^ExecStart=.*$", lambda _: start, unit)
    if any(is_within(path, HOMES) for path in (*programs, *needed)):
        unit = unit.replace("ProtectHome=yes", "ProtectHome=read-only")
    if at_home := [path for path in needed if is_within(path, HOMES)]:
        plan.notes.append(f"{at_home[0]} is in a home folder: let the user {NAME} reach it.")
    plan.obstacles = obstacles_for_unit(configuration, programs)
    plan.files |= {
        UNIT: unit.encode(),
        RULES: (shipped("systemd") / RULES.name).read_bytes() + _port_rules(configuration),
        USERS: (shipped("systemd") / f"{NAME}.sysusers").read_bytes(),
        OWNERSHIP: "\n".join([*ownership, ""]).encode(),
    }
    return plan


def install(plan: Installation, root: Path) -> None:
    """Write the files, each whole or not at all, and enable the unit."""
    umask = os.umask(0o022)  # a strict one would hide the configuration from the service
    try:
        for path, content in plan.files.items():
            target = under(root, path)
            target.parent.mkdir(parents=True, exist_ok=True)
            draft = target.with_name(f".{target.name}.new")
            draft.unlink(missing_ok=True)
            draft.touch(0o600 if path in plan.secrets else 0o644)
            with draft.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())  # or a power cut could leave the name with an empty file
            draft.replace(target)
        under(root, CACHE).parent.mkdir(parents=True, exist_ok=True)
        under(root, CACHE).mkdir(0o700, exist_ok=True)  # tmpfiles or systemd hands it to the user
        link = under(root, ENABLED)
        link.parent.mkdir(parents=True, exist_ok=True)
        link.unlink(missing_ok=True)
        link.symlink_to(Path("..", UNIT.name))
    except OSError as error:
        raise InputError(
            f"cannot write {error.filename}: {error.strerror}. Run as root, or give --root."
        ) from error
    finally:
        os.umask(umask)


def obstacles_for_unit(configuration: Configuration, programs: list[Path]) -> list[str]:
    """Why a service that runs `programs` would not start, or would not be of use."""
    kept, logs = kept_map(configuration, STATE), configuration.log.directory
    writable = [STATE, *([kept.parent] if kept else []), *([Path(logs)] if logs else [])]
    found = start_obstacle(programs), *setting_obstacles(configuration, writable)
    return [text for text in found if text]


def obstacle_for_service(node: Path) -> str | None:
    """Why the service could not open a device that the person who checks it, often root, can."""
    try:
        status, group = node.stat(), node.group()
        classes = Path("/proc/devices").read_text().partition("Block")[0]
    except (OSError, KeyError, ValueError):
        return None
    if not stat.S_ISCHR(status.st_mode):
        return None
    unit = (shipped("systemd") / UNIT.name).read_text()
    hints = []
    by_group = group in SERVICE_GROUPS and status.st_mode & 0o060 == 0o060
    if not by_group and status.st_mode & 0o006 != 0o006:
        hints.append(f"give it to the group {' or '.join(SERVICE_GROUPS)} by a udev rule")
    names = re.findall(rf"(?m)^ *{os.major(status.st_rdev)} (\S+)$", classes)
    if names and not any(f"DeviceAllow=char-{name} " in unit for name in names):
        hints.append(f"add DeviceAllow=char-{names[-1]} with systemctl edit {NAME}")
    return f"the service could not open {node}: {', and '.join(hints)}" if hints else None


def _find(config: str) -> Path:
    ready = {path.stem: path for path in sorted(shipped("config").glob("*.toml"))}
    if Path(config).is_file():
        return Path(config)
    if config not in ready:
        raise InputError(f"{config} is not a file. Give one, or one of: {', '.join(ready)}.")
    return ready[config]


def _add_configuration(plan: Installation, source: Path, root: Path) -> None:
    """The file goes as it is, comments and all, and with it the files that it names."""
    written = read_toml(source)
    copies = {CONFIGURATION: source}
    for name in _named_files(written):
        if name.startswith("~") or ".." in Path(name).parts:
            raise InputError(f"{source}: the service would not find {name}. Give its full path.")
        if not Path(name).is_absolute():
            copies[_on_robot(name)] = source.parent / name
    if key := written.get("access", {}).get("key"):
        plan.secrets.add(_on_robot(key))
    for section, setting in FULL_PATHS:
        if not Path(written.get(section, {}).get(setting) or "/").is_absolute():
            raise InputError(f"{source}: for the service, give {section}.{setting} as a full path.")
    for path, original in copies.items():
        target = under(root, path)
        try:
            content = original.read_bytes()
            if not target.exists():
                plan.files[path] = content
            elif target.read_bytes() != content:
                raise InputError(
                    f"{target} exists and differs from {original}. Move it away first."
                )
        except OSError as error:
            raise InputError(
                f"cannot read {error.filename}: {error.strerror}. Check it."
            ) from error


def _written_folders(
    configuration: Configuration, written: dict[str, dict[str, str]], root: Path
) -> list[Path]:
    """Those beyond its state folder that the sandbox must let the service write in."""
    directory = written.get("log", {}).get("directory")
    folders = [_on_robot(directory)] if directory else []
    if (kept := kept_map(configuration, STATE)) and not configuration.map.frozen:
        # A save makes a new file beside the old one, at the end of any link.
        folder = (kept.resolve() if root.resolve() == Path("/") else kept).parent
        if not folder.is_relative_to(STATE) and folder not in folders:
            folders.append(folder)
    return folders


def _named_files(written: dict[str, dict[str, str]]) -> list[str]:
    names = [written.get("omni", {}).get("mask"), written.get("access", {}).get("key")]
    for section in ("omni", "stereo"):
        files = written.get(section, {}).get("calibration")
        names += files if isinstance(files, list) else [files]
    return [name for name in names if name]


def _on_robot(name: str) -> Path:
    return CONFIGURATION.parent / name


def _port_rules(configuration: Configuration) -> bytes:
    """ModemManager sends AT commands to new serial ports, which a motor controller must not get."""
    rules = ""
    for device in configuration.devices.values():
        port = re.fullmatch(r"/dev/([\w./:+@=#-]+)", str(device.get("port")), re.ASCII)
        if port:
            key = "KERNEL" if re.fullmatch(r"tty[A-Z]+[0-9]+", port[1]) else "SYMLINK"
            rules += f'SUBSYSTEM=="tty", {key}=="{port[1]}", ENV{{ID_MM_DEVICE_IGNORE}}="1"\n'
    return rules.encode()


def _quoted(path: Path | str) -> str:
    """As one word of a unit or a tmpfiles line."""
    text = str(path)
    if not text.isprintable() or set(text) & set("\"'\\$*?["):
        raise InputError(f"systemd cannot take the path {text!r}. Use a plainer one.")
    text = text.replace("%", "%%")
    return f'"{text}"' if " " in text else text
