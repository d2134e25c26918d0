"""Settings of saved maps."""

from typing import Annotated

from pydantic import Field, StrictBool

from robot_runtime.configuration.section import Location, Number, Section


class MapSettings(Section):
    """The map to start from, and the file that the daemon keeps."""

    load: Location = None
    """A saved map to start from, which must exist. `""`: none, not even the kept file or the one
    that a log holds."""
    frozen: StrictBool = False
    """Localise only: the map neither changes nor is written."""
    save: Location = None
    """The file that the daemon keeps, and starts from if `load` is unset. It need not exist yet,
    and `replay` ignores it. `""`: none. Unset: only the installed service keeps one."""
    save_period: Annotated[Number, Field(ge=0.1, le=86_400)] = 30.0
    """Seconds between the daemon's saves."""
