"""The ctypes declarations against the real headers and the real library."""

import ctypes
import subprocess
from pathlib import Path

import pytest
from drivers.driving import require_dc1394_headers, session
from robot_drivers import dc1394, iidc
from robot_drivers.firewire import FirewireCamera
from support import missing

STRUCTURES = (
    dc1394.CameraId,
    dc1394.CameraList,
    dc1394.VideoModes,
    dc1394.FrameRates,
    dc1394.Frame,
)


def claims():
    """C expressions, each with the value that the Python side assumes."""
    for structure in STRUCTURES:
        name = structure.__doc__
        yield f"sizeof({name})", ctypes.sizeof(structure)
        for field, _ in structure._fields_:
            yield f"offsetof({name}, {field})", getattr(structure, field).offset
            yield f"sizeof((({name} *)0)->{field})", getattr(structure, field).size
    for name, value in vars(dc1394).items():
        if name.isupper() and isinstance(value, int):
            yield f"DC1394_{name}", value
    for ((width, height), coding), number in iidc.MODES.items():
        yield f"DC1394_VIDEO_MODE_{width}x{height}_{coding.upper()}", number
    for coding, (number, _) in iidc.CODINGS.items():
        yield f"DC1394_COLOR_CODING_{coding.upper()}", number
    for number, pattern in iidc.FILTERS.items():
        yield f"DC1394_COLOR_FILTER_{pattern.upper()}", number
    for rate, number in iidc.RATES.items():
        yield f"DC1394_FRAMERATE_{rate:g}".replace(".", "_"), number


@pytest.fixture
def library():
    try:
        return dc1394.Library()
    except OSError as error:
        missing(str(error))


def test_layouts_and_constants_match_the_headers():
    require_dc1394_headers()
    source = "#include <stddef.h>\n#include <dc1394/dc1394.h>\n" + "".join(
        f'_Static_assert({expression} == {value}, "{expression}");\n'
        for expression, value in claims()
    )
    command = ["gcc", "-fsyntax-only", "-x", "c", "-"]
    result = subprocess.run(command, input=source, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


def test_the_real_library_has_every_function_and_explains_its_errors(library):
    assert b"bandwidth" in library.call("error_get_string", -8).lower()


def test_the_real_library_without_a_camera_names_the_cure(library):
    if list(Path("/dev").glob("fw*")):
        pytest.skip("this computer has a FireWire bus, which a test must leave alone")
    with session(FirewireCamera) as run:
        assert "group video" in run.next_error()


def test_a_missing_library_names_the_package(monkeypatch):
    monkeypatch.setattr(dc1394, "SONAMES", ("libdc1394.so.absent",))
    with session(FirewireCamera) as run:
        assert "apt install libdc1394-25" in run.next_error()
